// Workers with equal resources may begin a series in the same millisecond, as when a timer starts a job in all of
// them. Their other start times still tell them apart, and then each has an account under the start that they share.
import { intervalOf } from '../../../aggregate/writer';
import { ensure } from '../../../util/maps';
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
      return {
        account,
        proofs: Math.max(...writers.map((writer) => this.proofsOf(writer))),
        isForeign: Number(shareNothing(this.starts, account)),
        offBeat: Math.min(...writers.map((writer) => this.millisOffBeat(writer))),
      };
    });
    ranked.sort((a, b) => b.proofs - a.proofs || a.isForeign - b.isForeign || a.offBeat - b.offBeat);
    return ranked[0].account;
  }

  /**
   * For each of this report's streams, the accounts in which it may have been counted, in the order given. That need
   * not be its writer's own: it may have come in another part of a split report, or before a twin was recognised.
   */
  placesOf(accounts: Account[]): Map<number, Account[]> {
    const places = new Map<number, Account[]>();
    const proven = new Map<number, Account[]>();
    const isReported = (stream: number): boolean => this.starts.has(stream, this.start);
    for (const account of accounts) {
      const holders = holdersOf(account).filter((holder) => !this.isRival(holder));
      const held = holders.flatMap(({ streams = [] }) => streams);
      const hasNoOwner = account.isShared || (holders.length > 0 && !account.streams && !account.sharers);
      const unowned = hasNoOwner ? Object.keys(account.totals).map(Number) : [];
      for (const stream of new Set([...held, ...unowned].filter(isReported)))
        ensure(places, stream, () => []).push(account);
      // A pool has the totals of several writers, so its holder's may be elsewhere all the same.
      for (const { writer, streams = [] } of account.isShared ? [] : holders)
        if (this.proofsOf(writer) > 0) for (const stream of streams) ensure(proven, stream, () => [account]);
    }
    return new Map([...places, ...proven]);
  }

  /** How many of a writer's marks this report bears out, at starts that no twin is known to have. */
  private proofsOf(writer: Writer): number {
    return this.starts.marksBorneOut(writer).filter(([, start]) => !this.starts.contested.has(start)).length;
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
