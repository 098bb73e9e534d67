import type { Cluster, Redis, RedisOptions } from 'ioredis';
import { messageOf, percentDecoded } from '../../util/text';
import type { Log } from '../log';
import { checkVersion, infoOfMasters, parseInfo, refusalFor, warnOfLosses } from './redis-nodes';
import { CLAIM_VERSION, SCRIPTS, type ScriptName } from './redis-scripts';
import { outwaitOldServers } from './redis-upgrade';
import { SHARDS } from './store';

const FORMAT_VERSION = '2';
/** Its keys are read as they are. */
const EARLIER_VERSION = '1';
const VERSION_KEY = 'otel-sketch:version';

/** With 100 ms before each new try, a command waits about half a second for a slot that is being moved. */
const MAX_REDIRECTIONS = 10;

/** One hash tag a shard. Each lands in the middle of its own sixteenth of a cluster's slots. */
const TAGS = '18 2t dt 2 6r j du 5x 7t t 64 22 19 2j 1a 34'.split(' ');

export type Argument = string | number | Uint8Array;

/** Redis or Redis Cluster, addressed by shard. */
export class Shards {
  constructor(readonly redis: Redis | Cluster) {
    for (const { name, lua } of SCRIPTS) redis.defineCommand(`sketch_${name}`, { lua });
  }

  key(shard: number, name: string): string {
    return `otel-sketch:{${TAGS[shard]}}:${name}`;
  }

  /** `keys` are names within the shard. Texts in the reply are Buffers. */
  run<Reply>(script: ScriptName, shard: number, keys: string[], values: Argument[]): Promise<Reply> {
    const asSent = values.map((value) =>
      typeof value === 'object' ? Buffer.from(value.buffer, value.byteOffset, value.length) : value,
    );
    const reply: Promise<Reply> = Reflect.get(this.redis, `sketch_${script}Buffer`).call(this.redis, [
      keys.length,
      ...keys.map((name) => this.key(shard, name)),
      ...asSent,
    ]);
    return reply.catch((error) => Promise.reject(refusalFor(error) ?? error));
  }

  /** Rejects with the cause if any shard takes no writes. */
  async probe(): Promise<void> {
    await this.each((shard) => this.run('probe', shard, ['probe'], []));
  }

  each<Result>(call: (shard: number) => Promise<Result>): Promise<Result[]> {
    return Promise.all(Array.from({ length: SHARDS }, (_, shard) => call(shard)));
  }
}

/** `redis://user:password@host:port,host:port/database`. Throws an error that does not quote it. */
export function parseStoreUrl(text: string): {
  nodes: { host: string; port: number }[];
  options: RedisOptions;
} {
  const [, scheme, login = '', hosts = '', database] =
    /^(rediss?):\/\/(.*@)?([^/@]+)\/?(\d*)$/i.exec(text) ?? [];
  const addresses = hosts.split(',').map((host) => `redis://${login}${host.trim()}`);
  if (!scheme || !addresses.every((address) => URL.canParse(address)))
    throw new Error('a URL such as redis://host:6379');
  const urls = addresses.map((address) => new URL(address));
  const [username, password] = [urls[0].username, urls[0].password].map(
    (part) => percentDecoded(part) || undefined,
  );
  return {
    nodes: urls.map(({ hostname, port }) => ({
      host: hostname.replace(/^\[(.*)\]$/, '$1'),
      port: Number(port || 6379),
    })),
    options: {
      username,
      password,
      db: Number(database),
      tls: scheme.toLowerCase() === 'rediss' ? {} : undefined,
    },
  };
}

function loadClient(): typeof import('ioredis') {
  try {
    return require('ioredis');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'MODULE_NOT_FOUND') throw error;
    throw new Error('a Redis store needs the package ioredis: run `npm install ioredis`');
  }
}

/** If the cluster reports itself as failed, ioredis connects again and again, but never settles `connect`. */
function connectCluster(cluster: Cluster, log: Log): Promise<void> {
  const onRetry = (): void => log.info('waiting for the Redis Cluster to serve all of its slots');
  return new Promise<void>((resolve, reject) => {
    cluster.once('reconnecting', onRetry).once('ready', resolve).connect().catch(reject);
  }).finally(() => cluster.off('reconnecting', onRetry));
}

/** Finds out by itself whether it is a cluster. While Redis is away, commands fail at once and do not queue. */
export async function connectRedis(url: string, log: Log): Promise<Shards> {
  const library = loadClient();
  const { nodes, options: given } = parseStoreUrl(url);
  const retryStrategy = (tries: number): number => Math.min(tries * 100, 1000);
  const options = {
    ...given,
    commandTimeout: 10_000,
    maxRetriesPerRequest: 0,
    autoResendUnfulfilledCommands: false,
  };
  const eager = { lazyConnect: true, enableOfflineQueue: false };
  let problem: unknown;
  let isRunning = false;
  const onError = (error: unknown): void => {
    problem = error;
    if (isRunning) log.problem('error', 'redis', `Redis: ${messageOf(error)}`);
  };

  for (const node of nodes) {
    let redis: Redis | Cluster = new library.Redis({ ...node, ...options, ...eager, retryStrategy }).on(
      'error',
      onError,
    );
    problem = undefined;
    try {
      await redis.connect();
      const info = parseInfo(await redis.info());
      checkVersion(info);
      if (info.cluster_enabled === '1') {
        redis.disconnect();
        const cluster = {
          redisOptions: options,
          maxRedirections: MAX_REDIRECTIONS,
          clusterRetryStrategy: retryStrategy,
        };
        redis = new library.Cluster(nodes, { ...eager, ...cluster }).on('error', onError);
        await connectCluster(redis, log);
      }
      const shards = new Shards(redis);
      if ((await redis.get(VERSION_KEY)) === EARLIER_VERSION) await outwaitOldServers(shards, log);
      const version = await redis.eval(CLAIM_VERSION, 1, VERSION_KEY, FORMAT_VERSION, EARLIER_VERSION);
      if (version !== FORMAT_VERSION)
        throw new Error(`its data is of version ${version}, and this release reads ${FORMAT_VERSION}`);
      warnOfLosses(await infoOfMasters(redis, 'default').catch(() => [info]), log);
      isRunning = true;
      return shards;
    } catch (error) {
      problem ??= error;
      redis.disconnect();
    }
  }
  throw new Error(
    `cannot use Redis at ${nodes.map(({ host, port }) => `${host}:${port}`).join(', ')}: ${messageOf(problem)}`,
  );
}
