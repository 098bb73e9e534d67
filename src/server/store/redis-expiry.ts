// Only commands that remove are used here, since a full Redis refuses all others.
import { chunks } from '../../util/slices';
import { TOTAL } from '../windows';
import { despiteFailures } from './despite-failures';
import type { Shards } from './redis-client';
import { dueIndex, laneName, rowKeys } from './redis-keys';
import { type Expiry, TIERS } from './store';

const KEYS_AT_ONCE = 500;

/** `silentNames` are, by project, the names that no shard has heard since `expiry.names`. */
export async function expireIn(
  shards: Shards,
  expiry: Expiry,
  silentNames: Map<string, string[]>,
): Promise<void> {
  await shards.each((shard) => despiteFailures(jobsIn(shards, shard, expiry, silentNames), (job) => job()));
  await shards.run('forgetDamaged', 0, ['damaged-at', 'damaged'], [expiry.processes]);
}

function* jobsIn(
  shards: Shards,
  shard: number,
  expiry: Expiry,
  silentNames: Map<string, string[]>,
): Generator<() => Promise<void>> {
  for (const [resolution, time] of expiry.rows)
    yield () => expireRows(shards, shard, resolution, dueIndex(resolution, 'plain'), time);
  for (const [resolution, time] of expiry.hostRows)
    yield () => expireRows(shards, shard, resolution, dueIndex(resolution, 'hosts'), time);
  yield () => forgetBaselines(shards, shard, expiry.processes);
  for (const [project, names] of silentNames) {
    yield async () => {
      for (const name of names) await forgetName(shards, shard, project, name, expiry.names);
      const keys = ['heard', 'started', 'last', 'names'].map((kind) => `${kind}:${project}`);
      while (await shards.run('forgetProcesses', shard, [...keys, 'projects'], [project, expiry.processes]));
    };
  }
}

async function expireRows(
  shards: Shards,
  shard: number,
  resolution: number,
  index: string,
  before: number,
): Promise<void> {
  const { redis } = shards;
  for (const due of await redis.zrangebyscore(shards.key(shard, `dues:${index}`), '-inf', `(${before}`)) {
    const lanes = await redis.hkeys(shards.key(shard, `due:${index}:${due}`));
    for (const some of lanes.length > 0 ? chunks(lanes, KEYS_AT_ONCE) : [[]]) {
      const keys = [
        `due:${index}:${due}`,
        `dues:${index}`,
        ...some.flatMap((lane) => rowKeys(lane, resolution)),
      ];
      await shards.run('expireRows', shard, keys, [due, ...some]);
    }
  }
}

async function forgetBaselines(shards: Shards, shard: number, before: number): Promise<void> {
  for (;;) {
    const silent = await shards.redis.zrangebyscore(
      shards.key(shard, 'baselines'),
      0,
      before,
      'LIMIT',
      0,
      KEYS_AT_ONCE,
    );
    if (silent.length === 0) return;
    await shards.run(
      'forgetBaselines',
      shard,
      ['baselines', ...silent.map((name) => `baseline:${name}`)],
      [before, ...silent],
    );
  }
}

function forgetName(
  shards: Shards,
  shard: number,
  project: string,
  name: string,
  before: number,
): Promise<void> {
  const lanes = TIERS.map((tier) => laneName({ project, name }, tier));
  const keys = [
    `names:${project}`,
    'lanes',
    'folds',
    `due:${TOTAL}:0`,
    ...lanes.flatMap((lane) => rowKeys(lane, TOTAL)),
  ];
  return shards.run('forgetName', shard, keys, [name, before, ...lanes]);
}
