// Workers with equal resources may begin a series in the same millisecond, as when a timer starts a job in all of
// them. Their other start times still tell them apart, and then each has an account under the start that they share.
import { intervalOf } from '../../../aggregate/writer';
import { holdersOf, streamsIn } from './holders';
import type { Account, Holder, Writer } from './ledger';
import type { StreamStarts } from './starts';

/** Which of the accounts under one start are those of a report's writer. */
export class Twins {
  constructor(
    private readonly starts: StreamStarts,
    private readonly start: number,
  ) {}

  /** Whether an account is another writer's, although it has this start. */
  ruleOut(account: Account): boolean {
    const { lastAt } = account.writer.pace;
    const adjoins = lastAt === this.start || lastAt === this.starts.reportedAt;
    return !(adjoins || this.starts.lasting.has(this.start)) || this.rivalsIn(account).length > 0;
  }

  /** Who has written this report's streams in an account. If nobody has, it may be any of its writers. */
  writersIn(account: Account): Writer[] {
    return this.holdersIn(account).map(({ writer }) => writer);
  }

  /** Those of `writersIn` that this report cannot be from. */
  rivalsIn(account: Account): Writer[] {
    return this.holdersIn(account).flatMap((holder) => (this.isRival(holder) ? holder.writer : []));
  }

  /** The one that this writer has used before. A part of a report may show that only by being due. */
  likeliest(accounts: Account[]): Account | undefined {
    if (accounts.length < 2) return accounts[0];
    const ranked = accounts.map((account) => {
      const writers = this.writersIn(account);
      const marks = writers.flatMap((writer) => this.starts.marksBorneOut(writer));
      return {
        account,
        proofs: marks.filter(([, start]) => !this.starts.contested.has(start)).length,
        isForeign: Number(shareNothing(this.starts, account)),
        offBeat: Math.min(...writers.map((writer) => this.millisOffBeat(writer))),
      };
    });
    ranked.sort((a, b) => b.proofs - a.proofs || a.isForeign - b.isForeign || a.offBeat - b.offBeat);
    return ranked[0].account;
  }

  /**
   * This report's streams that have been counted outside its own account, and would count again there. They came in
   * another part of a split report, or from before their writer was told from its twin.
   */
  strays(own: Account | undefined, others: Account[]): Map<number, Account> {
    const strays = new Map<number, Account>();
    for (const other of others) {
      const held = holdersOf(other).flatMap((holder) => (this.isRival(holder) ? [] : (holder.streams ?? [])));
      const pooled = other.isShared ? Object.keys(other.totals).map(Number) : [];
      for (const stream of [...held, ...pooled])
        if (this.starts.has(stream, this.start)) strays.set(stream, other);
    }
    if (own && strays.size > 0) for (const stream of streamsIn(own)) strays.delete(stream);
    return strays;
  }

  private holdersIn(account: Account): Holder[] {
    const all = holdersOf(account);
    if (all.length === 1) return all;
    const own = all.filter(({ streams }) => streams?.some((stream) => this.starts.has(stream, this.start)));
    return own.length > 0 ? own : all;
  }

  private isRival(holder: Holder): boolean {
    return this.starts.contradict(holder, this.start);
  }

  /** How far this report is from being a writer's next one, or a part of its last. */
  private millisOffBeat({ pace }: Writer): number {
    const since = this.starts.reportedAt - pace.lastAt;
    return since === 0 ? 0 : Math.abs(since - intervalOf(pace));
  }
}

/** Whether a report has only a start in common with an account. */
export function shareNothing(starts: StreamStarts, account: Account): boolean {
  const isBorneOut = holdersOf(account).some(({ writer }) => starts.marksBorneOut(writer).length > 0);
  if (!account.writer.marks || isBorneOut) return false;
  return !streamsIn(account).some((stream) => starts.hasStream(stream));
}
