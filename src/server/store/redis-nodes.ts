// What the nodes say of themselves, and what that means for the data.
import type { Cluster, Redis } from 'ioredis';
import { messageOf } from '../../util/text';
import type { Log } from '../log';
import { StoreFull } from './fullness';

/** From this version on, a script may write after it has read the time. All our commands are older. */
const OLDEST_MAJOR_VERSION = 5;
/** A node that would evict our keys counts as full at this share of its `maxmemory`. */
const SHARE_BEFORE_EVICTION = 0.9;

/** The fields of a reply to `INFO`. */
type Info = Record<string, string | undefined>;

export function parseInfo(report: string): Info {
  return Object.fromEntries(
    Array.from(report.matchAll(/^(\w+):(.*)$/gm), ([, name, value]) => [name, value]),
  );
}

export function infoOfMasters(redis: Redis | Cluster, section: string): Promise<Info[]> {
  const nodes = 'nodes' in redis ? redis.nodes('master') : [redis];
  return Promise.all(nodes.map((node) => node.info(section).then(parseInfo)));
}

export function checkVersion({ redis_version: version = '' }: Info): void {
  if (Number.parseInt(version, 10) < OLDEST_MAJOR_VERSION)
    throw new Error(`it is Redis ${version}, and the oldest that works is ${OLDEST_MAJOR_VERSION}.0`);
}

export function warnOfLosses(nodes: Info[], log: Log): void {
  if (nodes.every((node) => node.aof_enabled === '1' && node.maxmemory_policy === 'noeviction')) return;
  const needs = 'appendonly yes, appendfsync always and maxmemory-policy noeviction';
  log.problem('warn', 'persistence', `Redis may lose data: it needs ${needs}`);
}

/** Under such a policy Redis never refuses: it drops windows in silence. So the refusal has to be ours. */
export function refusalBeforeEviction(nodes: Info[]): StoreFull | undefined {
  const policy = nodes.find(
    ({ maxmemory, used_memory: used, maxmemory_policy: policy }) =>
      policy?.startsWith('allkeys') &&
      Number(maxmemory) > 0 &&
      Number(used) > Number(maxmemory) * SHARE_BEFORE_EVICTION,
  )?.maxmemory_policy;
  if (!policy) return undefined;
  return new StoreFull(
    `Redis is near its maxmemory, where ${policy} would evict stored data: set maxmemory-policy noeviction, and raise maxmemory or shorten --retention`,
  );
}

/** The refusal that an error stands for, if it is about room. A script's error has the code within its text. */
export function refusalFor(error: unknown): StoreFull | undefined {
  const message = messageOf(error);
  if (message.includes('OOM command not allowed'))
    return new StoreFull('Redis is full, at its maxmemory: raise that, or shorten --retention');
  if (message.includes('MISCONF '))
    return new StoreFull('Redis cannot write to its disk, which may be full: make room on it');
  return undefined;
}
