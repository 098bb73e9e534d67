// Workers with equal resources may begin a series in the same millisecond, as when a timer starts a job in all of
// them. Their other start times still tell them apart.
import { isLevel } from '../../../aggregate/aggregate';
import { ensure } from '../../../util/maps';
import type { Point } from './decode';
import { holdersOf, streamsIn } from './holders';
import type { Account, Writer } from './ledger';

/** Each of a writer's accounts holds them, so they are few. */
const MAX_MARKS = 4;

/** When the streams of one report began. */
export class StreamStarts {
  private readonly byStream = new Map<number, number[]>();
  private readonly firstByStart = new Map<number, number>();
  /** Those that the next report may give again, unlike the start of a delta. */
  private readonly lasting = new Set<number>();

  constructor(private readonly reportedAt: number) {}

  add({ metric, isCumulative, stream, start, end }: Point): void {
    if (isCumulative || isLevel(metric)) this.lasting.add(start);
    if (!(isCumulative && start > 0 && start < end)) return;
    ensure(this.byStream, stream, () => []).push(start);
    if (!this.firstByStart.has(start)) this.firstByStart.set(start, stream);
  }

  /** Its oldest streams, which a twin is likeliest to have too, and its newest. No two have the same start. */
  marks(): Writer['marks'] {
    const starts = Float64Array.from(this.firstByStart.keys()).sort();
    const chosen = starts.filter((_, at) => at < MAX_MARKS - 1 || at === starts.length - 1);
    if (chosen.length === 0) return undefined;
    return Array.from(chosen, (start) => [this.firstByStart.get(start) as number, start]);
  }

  /** Whether an account under one of these starts is another writer's all the same. */
  ruleOut(account: Account, start: number): boolean {
    const { lastAt } = account.writer.pace;
    const adjoins = lastAt === start || lastAt === this.reportedAt;
    if (!(adjoins || this.lasting.has(start))) return true;
    return this.writersIn(account, start).some((writer) => this.contradict(writer));
  }

  /** Who has written this report's streams in an account. If nobody has, it may be any of its writers. */
  writersIn(account: Account, start: number | undefined): Writer[] {
    if (!account.sharers) return [account.writer];
    const all = holdersOf(account);
    const own = all.filter(({ streams }) => streams?.some((stream) => this.has(stream, start)));
    return (own.length > 0 ? own : all).map(({ writer }) => writer);
  }

  /** Those with the most marks that this report bears out. */
  likeliest(writers: Writer[]): Writer[] {
    const scores = writers.map((writer) => this.marksBorneOut(writer));
    const best = scores.reduce((most, score) => Math.max(most, score), 0);
    return writers.filter((_, at) => scores[at] === best);
  }

  /** Of the accounts under one start, the one that this writer has used before, as far as that shows. */
  likeliestAccount(accounts: Account[], start: number | undefined): Account | undefined {
    if (accounts.length < 2) return accounts[0];
    const isBorneOut = (account: Account): boolean =>
      this.writersIn(account, start).some((writer) => this.marksBorneOut(writer) > 0);
    return (
      accounts.findLast(isBorneOut) ??
      accounts.findLast((account) => !this.shareNothingWith(account)) ??
      accounts.at(-1)
    );
  }

  /** This report's streams that are not in its own account, each with the one of the others that has it. */
  strays(own: Account, others: Account[], start: number | undefined): Map<number, Account> {
    const strays = new Map<number, Account>();
    for (const other of others)
      for (const stream of streamsIn(other)) if (this.has(stream, start)) strays.set(stream, other);
    if (strays.size > 0) for (const stream of streamsIn(own)) strays.delete(stream);
    return strays;
  }

  shareNothingWith(account: Account): boolean {
    const isBorneOut = holdersOf(account).some(({ writer }) => this.marksBorneOut(writer) > 0);
    if (!account.writer.marks || isBorneOut) return false;
    const held = [...Object.keys(account.totals).map(Number), ...streamsIn(account)];
    return !held.some((stream) => this.byStream.has(stream));
  }

  private has(stream: number, start: number | undefined): boolean {
    return start !== undefined && (this.byStream.get(stream)?.includes(start) ?? false);
  }

  private marksBorneOut({ marks = [] }: Writer): number {
    return marks.filter(([stream, start]) => this.has(stream, start)).length;
  }

  /** One writer cannot have run a stream from two starts at the same time. */
  private contradict({ marks = [], pace }: Writer): boolean {
    return marks.some(([stream, marked]) => {
      const starts = this.byStream.get(stream) ?? [];
      return (
        !starts.includes(marked) && marked < this.reportedAt && starts.some((start) => start < pace.lastAt)
      );
    });
  }
}
