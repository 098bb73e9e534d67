// Workers with equal resources may begin a series in the same millisecond, as when a timer starts a job in all of
// them. Their other start times still tell them apart.
import { isLevel } from '../../../aggregate/aggregate';
import { ensure } from '../../../util/maps';
import type { Point } from './decode';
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

  /** Whether a writer that has used one of these starts is another all the same. */
  ruleOut(writer: Writer, start: number): boolean {
    const { lastAt } = writer.pace;
    const adjoins = lastAt === start || lastAt === this.reportedAt;
    return !(adjoins || this.lasting.has(start)) || this.contradict(writer);
  }

  /** Those with the most marks that this report bears out. */
  likeliest(writers: Writer[]): Writer[] {
    const scores = writers.map((writer) => this.marksBorneOut(writer));
    const best = scores.reduce((most, score) => Math.max(most, score), 0);
    return writers.filter((_, at) => scores[at] === best);
  }

  /** Of the accounts under one start, the one that this writer has used before, as far as that shows. */
  likeliestAccount(accounts: Account[]): Account | undefined {
    if (accounts.length < 2) return accounts[0];
    return (
      accounts.findLast(({ writer }) => this.marksBorneOut(writer) > 0) ??
      accounts.findLast((account) => !this.shareNothingWith(account)) ??
      accounts.at(-1)
    );
  }

  shareNothingWith({ writer, totals }: Account): boolean {
    if (!writer.marks || this.marksBorneOut(writer) > 0) return false;
    return !Object.keys(totals).some((stream) => this.byStream.has(Number(stream)));
  }

  private marksBorneOut({ marks = [] }: Writer): number {
    return marks.filter(([stream, start]) => this.byStream.get(stream)?.includes(start)).length;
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
