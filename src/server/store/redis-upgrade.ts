// A server of version 1 must not share a store with one of version 2: it would overlook two tiers in its answers,
// and count running totals from stale baselines. It refuses to start on version 2, but does not look again. What
// gives a running one away is its lease on sweeping, which it renews every second and we never take.
import { setTimeout as sleep } from 'node:timers/promises';
import { hashText } from '../../util/text';
import type { Log } from '../log';
import type { Shards } from './redis-client';
import { SHARDS } from './store';

const OLD_SWEEP_JOB = 'sweep';
export const SWEEP_JOB = 'sweep 2';
export const OLD_SERVER_RUNS =
  'a server of the previous release still uses it: stop all of those first (see docs/upgrading.md)';

/** A busy server may let its lease lapse for a moment. */
const QUIET_MILLIS = 3000;
const PATIENCE_MILLIS = 30_000;
const POLL_MILLIS = 250;

export async function hasOldServer(shards: Shards): Promise<boolean> {
  return (
    (await shards.redis.pttl(shards.key(hashText(OLD_SWEEP_JOB) % SHARDS, `lease:${OLD_SWEEP_JOB}`))) > 0
  );
}

/** Resolves once no server of version 1 is running, and rejects if one stays. */
export async function outwaitOldServers(shards: Shards, log: Log): Promise<void> {
  const began = performance.now();
  let seenAt: number | undefined;
  while (performance.now() - (seenAt ?? began) < QUIET_MILLIS) {
    if (await hasOldServer(shards)) {
      if (seenAt === undefined) log.info('waiting for the servers of the previous release to stop');
      seenAt = performance.now();
      if (seenAt - began > PATIENCE_MILLIS) throw new Error(OLD_SERVER_RUNS);
    }
    await sleep(POLL_MILLIS);
  }
}
