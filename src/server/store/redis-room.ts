import { type Fullness, StoreFull } from './fullness';
import type { Shards } from './redis-client';
import { infoOfMasters, refusalBeforeEviction } from './redis-nodes';

/** A request counts towards the memory that refuses it, so a probe may pass where requests do not. */
const BELIEVE_REFUSAL_MILLIS = 2000;

/** Knows whether Redis has room for requests. */
export class RedisRoom {
  private beforeEviction: StoreFull | undefined;

  constructor(
    private readonly shards: Shards,
    private readonly fullness: Fullness,
  ) {}

  /** Asks each node how near it is to evicting. */
  async watch(): Promise<void> {
    this.beforeEviction = refusalBeforeEviction(await infoOfMasters(this.shards.redis, 'memory'));
  }

  /** Runs a write that needs room, and notes a refusal. */
  admit<Result>(write: () => Promise<Result>): Promise<Result> {
    const writing = this.beforeEviction ? Promise.reject(this.beforeEviction) : write();
    return writing.catch((error) => {
      if (error instanceof StoreFull) this.fullness.begin(error);
      throw error;
    });
  }

  async check(): Promise<void> {
    const { fullness, shards } = this;
    if (fullness.refusal && fullness.millisSinceRefusal < BELIEVE_REFUSAL_MILLIS) throw fullness.refusal;
    await this.admit(() => shards.probe());
    fullness.end();
  }
}
