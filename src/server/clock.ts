// Expiry cannot be undone, so it does not follow the clock at once when that jumps ahead.

/** A smaller step is drift, or a correction that costs little. */
const JUMP_MILLIS = 5 * 60_000;
/** How long a jump must last to be believed. */
const PROBATION_MILLIS = 15_000;
/** How many of the latest senders have a say. */
const VOTERS = 64;
/** A sender's word counts for this long. */
const VOTE_MILLIS = 10 * 60_000;

/** The time as far as it can be trusted: never ahead of the clock, and behind it for a while after a jump. */
export class SteadyClock {
  /** The clock's time minus the time that has surely passed, as last believed. */
  private offset: number | undefined;
  private jumpedAt: number | undefined;
  private readonly votes: { offset: number; at: number }[] = [];

  /** `lastKnown` is the time at which a server last ran on this store. */
  constructor(lastKnown: number | undefined) {
    if (lastKnown) this.offset = lastKnown - performance.now();
  }

  /** Notes the time that a sender has stated as its own. */
  hear(sentAt: number): void {
    const at = performance.now();
    if (this.votes.push({ offset: sentAt - at, at }) > VOTERS) this.votes.shift();
  }

  now(): number {
    const passed = performance.now();
    const offset = Date.now() - passed;
    if (offset - (this.offset ?? offset) > JUMP_MILLIS) {
      this.jumpedAt ??= passed;
      if (passed - this.jumpedAt < PROBATION_MILLIS || this.isContradicted(offset))
        return passed + (this.offset ?? offset);
    }
    this.offset = offset;
    this.jumpedAt = undefined;
    return passed + offset;
  }

  /** Whether most senders since the jump are still on the old time. */
  private isContradicted(offset: number): boolean {
    const since = Math.max(this.jumpedAt ?? 0, performance.now() - VOTE_MILLIS);
    const recent = this.votes.filter(({ at }) => at >= since);
    return recent.filter((vote) => offset - vote.offset > JUMP_MILLIS).length > recent.length / 2;
  }
}
