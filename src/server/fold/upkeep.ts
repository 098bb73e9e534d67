import { Nap } from '../../delivery/time';
import { messageOf } from '../../util/text';
import type { Log } from '../log';
import { SHARDS, type Store } from '../store/store';
import { floorTo, LABELS, MINUTE, RESOLUTIONS, type Retention } from '../windows';
import { foldShard } from './fold';

/** A window closes this long after its end, which lets in the flushes that were on their way. */
export const GRACE_MILLIS = 15_000;
const MIN_PAUSE_MILLIS = 1000;
const MAX_PAUSE_MILLIS = 30_000;

/** Folds, seals and expires in the background, using about a tenth of the time while there is little to do. */
export class Upkeep {
  passes = 0;
  busyMillis = 0;
  private lastPassMillis = 0;
  private isStopped = false;
  private expiredAt = 0;
  private readonly nap = new Nap();
  private readonly running = this.run();

  constructor(
    private readonly store: Store,
    private readonly retention: Retention,
    private readonly log: Log,
  ) {}

  async stop(): Promise<void> {
    this.isStopped = true;
    this.nap.wake();
    await this.running;
  }

  private async run(): Promise<void> {
    for (;;) {
      const pause = Math.min(Math.max(this.lastPassMillis * 9, MIN_PAUSE_MILLIS), MAX_PAUSE_MILLIS);
      if (!this.isStopped && this.passes > 0) await this.nap.take(pause);
      if (this.isStopped) return;
      const began = performance.now();
      // Each job is tried even if the one before it failed: expiring is what frees a full disk.
      await this.attempt('expire', MINUTE, () => this.expire());
      // Servers that share a store start at different shards, and so share the work.
      const first = Math.floor(Math.random() * SHARDS);
      for (let step = 0; step < SHARDS && !this.isStopped; step++) {
        const shard = (first + step) % SHARDS;
        const sealUpTo = floorTo(Date.now() - GRACE_MILLIS, RESOLUTIONS['5m']);
        const totalsSince = Date.now() - this.retention['5m'];
        await this.attempt(`fold ${shard}`, pause, () => foldShard(this.store, shard, sealUpTo, totalsSince));
      }
      this.lastPassMillis = performance.now() - began;
      this.busyMillis += this.lastPassMillis;
      this.passes++;
    }
  }

  private async attempt(job: string, leaseMillis: number, work: () => Promise<void>): Promise<void> {
    try {
      if (await this.store.lease(job, leaseMillis)) await work();
    } catch (error) {
      this.log.problem('error', 'upkeep', `upkeep failed, and will be tried again: ${messageOf(error)}`, {
        job,
      });
    }
  }

  private async expire(): Promise<void> {
    const now = Date.now();
    if (Math.abs(now - this.expiredAt) < MINUTE) return;
    const { retention } = this;
    const before = new Map(
      LABELS.map((label) => [RESOLUTIONS[label], now - retention[label] - RESOLUTIONS[label]]),
    );
    await this.store.expire(before, { names: now - retention['1h'], processes: now - retention['5m'] });
    this.expiredAt = now;
  }
}
