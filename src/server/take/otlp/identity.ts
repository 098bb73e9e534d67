// One report of a stock sender: who wrote it.

import { isLevel } from '../../../aggregate/aggregate';
import type { Steps } from '../../../util/steps';
import { hashText } from '../../../util/text';
import { INSTANCE } from '../../hosts';
import { Accounts, type Distance } from './accounts';
import type { Point, Report } from './decode';
import { type Account, type Ledger, pageKey, type Writer } from './ledger';
import { StreamStarts } from './starts';
import { lagBeforeJump, timingAfter } from './timing';
import { shareNothing, Twins } from './twins';

export class Identity {
  readonly reportedAt: number;
  private readonly hasState: boolean;
  readonly hasId: boolean;
  readonly hasTotals: boolean;
  isKnown = false;
  /** If its clock has just jumped ahead, how far that was behind ours before. */
  lagBeforeJump = 0;
  writer!: Writer;
  private accounts!: Accounts;

  /** JavaScript's clock has whole milliseconds, so there a start at the point's own time is a real start. */
  constructor(
    private readonly report: Report,
    private readonly isJavaScript: boolean,
    private readonly now: number,
  ) {
    this.reportedAt = report.points.reduce((latest, { end }) => Math.max(latest, end || now), 0);
    this.hasState = report.points.some((point) => point.isCumulative || isLevel(point.metric));
    this.hasId = INSTANCE in report.resource;
    this.hasTotals = report.points.some(({ isCumulative }) => isCumulative);
  }

  /** The pages that may hold its accounts. */
  *pageKeys(): Generator<string> {
    // The next report of a delta sender starts at this one's time.
    const starts = this.hasState ? this.givenStarts().add(this.reportedAt) : [];
    for (const start of [undefined, ...starts]) yield pageKey(this.report.resource, start);
  }

  /**
   * OTLP says "start unknown" with a start at the point's own time, or with none. One after that time is no start
   * either, unless it is known from before the sender's clock was set back.
   */
  startOf(point: Point): number | undefined {
    const { start, end } = point;
    if (this.startsLate(point)) return this.found(start) ? start : undefined;
    return start === 0 || (start === end && !this.isJavaScript) ? undefined : start;
  }

  private startsLate({ start, end }: Point): boolean {
    return start > (end || this.now);
  }

  /** The start times under which it may have an account. */
  private givenStarts(): Set<number> {
    const starts = new Set<number>();
    for (const point of this.hasState ? this.report.points : []) {
      if (this.startsLate(point) && !point.isCumulative) continue;
      const start = this.startsLate(point) ? point.start : this.startOf(point);
      if (start !== undefined) starts.add(start);
    }
    return starts;
  }

  *identify(ledger: Ledger): Steps {
    const given = this.givenStarts();
    const starts = new StreamStarts(this.reportedAt);
    for (const point of this.report.points) yield starts.add(point);
    this.accounts = new Accounts(ledger, this.report.resource, starts);
    yield* this.accounts.find(given);
    const { byStart, rivalIds, fingerprint } = this.accounts;
    // All senders of a resource share the account with no start, so it names only a writer that gives no start,
    // or that has its resource to itself.
    const hasStarts = this.hasState && this.earliestStart() !== undefined;
    // A writer that did not report one of these totals while it ran, nor any of the others, only shares a start.
    const unheardSince = this.hasId ? Infinity : this.earliestUnheardStart();
    const isBystander = (account: Account): boolean =>
      unheardSince < account.writer.pace.lastAt && shareNothing(starts, account);
    const known = [...byStart]
      .filter(([start]) => start !== undefined || !hasStarts || this.hasId)
      .filter(([, account]) => !isBystander(account))
      .flatMap(([start, account]) =>
        start === undefined ? account.writer : new Twins(starts, start).writersIn(account),
      );
    const overtaker = this.overtaker();
    const [before = overtaker] = starts.likeliest(known).sort((a, b) => b.pace.lastAt - a.pace.lastAt);
    this.isKnown = before !== undefined;
    this.lagBeforeJump = lagBeforeJump(before, this.reportedAt, this.now);
    // Workers that were taken for one have the same id, until one of them meets the other as a rival.
    const keepsId = before && (this.hasId || !rivalIds.has(before.id));
    this.writer = {
      id: keepsId ? before.id : hashText(JSON.stringify([fingerprint, hasStarts && [...given]])),
      firstHeardAt: before?.firstHeardAt ?? this.reportedAt,
      ...timingAfter(before, this.reportedAt, this.now),
      marks: starts.marks(),
    };
    // That a report was overtaken says nothing of its writer's clock. The one that came first does.
    if (overtaker && overtaker.pace.lastAt > this.reportedAt)
      this.writer.allowanceMillis = overtaker.allowanceMillis;
  }

  /** The writer of a delta report that starts where this one ends, and has come first. */
  private overtaker(): Writer | undefined {
    if (!this.hasState || this.hasTotals) return undefined;
    return this.accounts.latest(this.reportedAt)?.writer;
  }

  /** Of the running totals whose start has no account. */
  private earliestUnheardStart(): number {
    return this.report.points
      .flatMap((point) => (point.isCumulative ? (this.startOf(point) ?? []) : []))
      .reduce((earliest, start) => (this.found(start) ? earliest : Math.min(earliest, start)), Infinity);
  }

  private earliestStart(): number | undefined {
    const starts = this.report.points.flatMap((point) => this.startOf(point) ?? []);
    return starts.length > 0 ? starts.reduce((a, b) => Math.min(a, b)) : undefined;
  }

  /** The account for a start time, or for one of its streams, which is then written with this request. */
  account(start: number | undefined, stream?: number, distance?: Distance): Account {
    return this.accounts.write(this.writer, start, stream, distance);
  }

  /** The account for a start time, if there is one, only to read. */
  found(start: number | undefined): Account | undefined {
    return this.accounts.byStart.get(start);
  }

  isFull(start: number | undefined): boolean {
    return this.accounts.isFull(start);
  }

  keep(): Steps {
    return this.accounts.keep(this.writer);
  }

  /** Opens the accounts by which the writer's other reports will find it, where its totals have not. */
  leaveTrail(): void {
    if (!this.accounts.isAnyWritten && this.hasState) this.leaveTrailOfGauges();
    // A new writer may have an earlier report on its way, from when it had only gauges.
    else if (this.hasTotals && !this.isKnown && !this.hasId) this.account(this.earliestStart());
  }

  /**
   * A sender of gauges with no running total is found again by a start that stays, or else by this report's
   * time, at which the next one of a delta sender starts.
   */
  private leaveTrailOfGauges(): void {
    const earliest = this.earliestStart();
    if (earliest === undefined) {
      this.account(undefined);
      return;
    }
    // A start that was the time of the report before is a link in a chain, and is not given again.
    const isLink = (start: number): boolean => this.found(start)?.writer.pace.lastAt === start;
    const isSteady = this.found(earliest) !== undefined && !isLink(earliest);
    const isSpent = isLink(earliest) && earliest !== this.writer.firstHeardAt;
    if (isSpent) this.accounts.remove(earliest);
    else this.account(earliest);
    if (!isSteady) this.account(this.reportedAt);
  }
}
