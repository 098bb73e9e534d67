// One report of a stock sender: who wrote it, and which accounts in the ledger are that writer's.

import { isLevel } from '../../../aggregate/aggregate';
import { ensure } from '../../../util/maps';
import type { Steps } from '../../../util/steps';
import { hashText } from '../../../util/text';
import { INSTANCE } from '../../hosts';
import type { Point, Report } from './decode';
import { handOver } from './holders';
import { type Account, fingerprintOf, type Ledger, nameOf, pageKey, type Writer } from './ledger';
import { StreamStarts } from './starts';
import { lagBeforeJump, timingAfter } from './timing';
import { shareNothing, Twins } from './twins';

export class Identity {
  private readonly fingerprint: Account['resource'];
  readonly reportedAt: number;
  private readonly hasState: boolean;
  readonly hasId: boolean;
  readonly hasTotals: boolean;
  /** The accounts that this report has found or opened, by their start time. */
  private readonly accounts = new Map<number | undefined, Account>();
  /** By start and stream. See `Twins.strays`. */
  private readonly strays = new Map<number | undefined, Map<number, Account>>();
  private readonly written = new Map<Account, { start: number | undefined; streams: Set<number> }>();
  private readonly starts: StreamStarts;
  private readonly rivalIds = new Set<number>();
  isKnown = false;
  /** If its clock has just jumped ahead, how far that was behind ours before. */
  lagBeforeJump = 0;
  writer!: Writer;
  private ledger!: Ledger;

  /** JavaScript's clock has whole milliseconds, so there a start at the point's own time is a real start. */
  constructor(
    private readonly report: Report,
    private readonly isJavaScript: boolean,
    private readonly now: number,
  ) {
    this.fingerprint = fingerprintOf(report.resource);
    this.reportedAt = report.points.reduce((latest, { end }) => Math.max(latest, end || now), 0);
    this.hasState = report.points.some((point) => point.isCumulative || isLevel(point.metric));
    this.starts = new StreamStarts(this.reportedAt);
    this.hasId = INSTANCE in report.resource;
    this.hasTotals = report.points.some(({ isCumulative }) => isCumulative);
  }

  /** The pages that may hold its accounts. */
  *pageKeys(): Generator<string> {
    // The next report of a delta sender starts at this one's time.
    const starts = this.hasState ? this.givenStarts().add(this.reportedAt) : [];
    for (const start of [undefined, ...starts]) yield this.keyOf(start);
  }

  private keyOf(start: number | undefined): string {
    return pageKey(this.report.resource, start);
  }

  /**
   * OTLP says "start unknown" with a start at the point's own time, or with none. One after that time is no start
   * either, unless it is known from before the sender's clock was set back.
   */
  startOf(point: Point): number | undefined {
    const { start, end } = point;
    if (this.startsLate(point)) return this.accounts.has(start) ? start : undefined;
    return start === 0 || (start === end && !this.isJavaScript) ? undefined : start;
  }

  private startsLate({ start, end }: Point): boolean {
    return start > (end || this.now);
  }

  /** The start times under which it may have an account. */
  private givenStarts(): Set<number> {
    const starts = new Set<number>();
    for (const point of this.hasState ? this.report.points : []) {
      const start = point.isCumulative && this.startsLate(point) ? point.start : this.startOf(point);
      if (start !== undefined) starts.add(start);
    }
    return starts;
  }

  *identify(ledger: Ledger): Steps {
    this.ledger = ledger;
    const given = this.givenStarts();
    const { starts } = this;
    for (const point of this.report.points) yield starts.add(point);
    const unstarted = this.latestAccount(undefined);
    if (unstarted) this.accounts.set(undefined, unstarted);
    yield* this.findAccounts(given);
    this.dropRelatives();
    // All senders of a resource share the account with no start, so it names only a writer that gives no start,
    // or that has its resource to itself.
    const hasStarts = this.hasState && this.earliestStart() !== undefined;
    // A writer that did not report one of these totals while it ran, nor any of the others, only shares a start.
    const unheardSince = this.hasId ? Infinity : this.earliestUnheardStart();
    const isBystander = (account: Account): boolean =>
      unheardSince < account.writer.pace.lastAt && shareNothing(starts, account);
    const known = [...this.accounts]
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
    const keepsId = before && (this.hasId || !this.rivalIds.has(before.id));
    this.writer = {
      id: keepsId ? before.id : hashText(JSON.stringify([this.fingerprint, hasStarts && [...given]])),
      firstHeardAt: before?.firstHeardAt ?? this.reportedAt,
      ...timingAfter(before, this.reportedAt, this.now),
      marks: starts.marks(),
    };
    if (this.writer.pace.lastAt !== this.reportedAt) this.writer.markedAt = this.reportedAt;
    // That a report was overtaken says nothing of its writer's clock. The one that came first does.
    if (overtaker && overtaker.pace.lastAt > this.reportedAt)
      this.writer.allowanceMillis = overtaker.allowanceMillis;
  }

  private *findAccounts(starts: Set<number>): Steps {
    const equalsByStart = new Map<number, Account[]>();
    for (const start of starts) {
      const equals = this.ledger.equals(this.keyOf(start), this.fingerprint);
      if (equals.length > 1 || equals[0]?.isShared) this.starts.contested.add(start);
      equalsByStart.set(start, equals);
      yield;
    }
    for (const [start, equals] of equalsByStart) yield this.findAccount(start, equals);
  }

  private findAccount(start: number, equals: Account[]): void {
    const twins = new Twins(this.starts, start);
    const isOfOther = (account: Account): boolean => twins.ruleOut(account);
    const own =
      twins.likeliest(equals.filter((account) => !isOfOther(account))) ??
      this.ledger.relative(this.keyOf(start), this.fingerprint, this.reportedAt, isOfOther);
    if (own) this.accounts.set(start, own);
    const others = equals.filter((account) => account !== own);
    if (others.length === 0) return;
    this.starts.contested.add(start);
    this.strays.set(start, twins.strays(own, others));
    for (const { id } of others.flatMap((other) => twins.rivalsIn(other))) this.rivalIds.add(id);
  }

  /** Where starts tell no writers apart. */
  private latestAccount(start: number | undefined): Account | undefined {
    const key = this.keyOf(start);
    return (
      this.ledger.equals(key, this.fingerprint).at(-1) ??
      this.ledger.relative(key, this.fingerprint, this.reportedAt)
    );
  }

  /**
   * An account of a similar resource is another writer's if it has only a start in common with this report, or if
   * this writer is found under its own resource, and so has not changed that.
   */
  private dropRelatives(): void {
    const name = nameOf(this.fingerprint);
    const started = [...this.accounts].filter(([start]) => start !== undefined);
    const relatives = started.filter(([, { resource }]) => nameOf(resource) !== name);
    if (relatives.length === 0) return;
    const own = new Set(
      started.flatMap(([, { resource, writer }]) => (nameOf(resource) === name ? writer.id : [])),
    );
    for (const [start, account] of relatives) {
      const isOfOther = own.size > 0 ? !own.has(account.writer.id) : shareNothing(this.starts, account);
      if (isOfOther) this.accounts.delete(start);
    }
  }

  /** The writer of a delta report that starts where this one ends, and has come first. */
  private overtaker(): Writer | undefined {
    if (!this.hasState || this.hasTotals) return undefined;
    return this.latestAccount(this.reportedAt)?.writer;
  }

  /** Of the running totals whose start has no account. */
  private earliestUnheardStart(): number {
    return this.report.points
      .flatMap((point) => (point.isCumulative ? (this.startOf(point) ?? []) : []))
      .reduce(
        (earliest, start) => (this.accounts.has(start) ? earliest : Math.min(earliest, start)),
        Infinity,
      );
  }

  private earliestStart(): number | undefined {
    const starts = this.report.points.flatMap((point) => this.startOf(point) ?? []);
    return starts.length > 0 ? starts.reduce((a, b) => Math.min(a, b)) : undefined;
  }

  /** The account for a start time, or for one of its streams, which is then written with this request. */
  account(start: number | undefined, stream?: number): Account {
    const stray = stream === undefined ? undefined : this.strays.get(start)?.get(stream);
    const account = stray ?? ensure(this.accounts, start, () => this.newAccount());
    account.id ??= account.writer.id;
    const { streams } = ensure(this.written, account, () => ({ start, streams: new Set<number>() }));
    if (stream === undefined || start === undefined || this.hasId) return account;
    // A total that is pooled with a twin's stays with its holder, who would else be turned out of its own account.
    if (!(stray?.isShared && stream in stray.totals)) streams.add(stream);
    return account;
  }

  /** Its id differs from that of a twin's account, even if both workers have been taken for one writer. */
  private newAccount(): Account {
    const id = hashText(JSON.stringify([this.writer.id, this.writer.marks, this.reportedAt]));
    return { id, resource: this.fingerprint, writer: this.writer, totals: {} };
  }

  /** The account for a start time, if there is one, only to read. */
  found(start: number | undefined): Account | undefined {
    return this.accounts.get(start);
  }

  isFull(start: number | undefined): boolean {
    return this.ledger.isFull(this.keyOf(start));
  }

  /** Gives the ledger every account that was written. */
  *keep(): Steps {
    for (const [account, { start, streams }] of this.written) {
      account.resource = this.fingerprint;
      handOver(account, this.writer, streams);
      this.ledger.keep(this.keyOf(start), account);
      yield;
    }
  }

  /** Opens the accounts by which the writer's other reports will find it, where its totals have not. */
  leaveTrail(): void {
    if (this.written.size === 0 && this.hasState) this.leaveTrailOfGauges();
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
    const isLink = (start: number): boolean => this.accounts.get(start)?.writer.pace.lastAt === start;
    const isSteady = this.accounts.has(earliest) && !isLink(earliest);
    const isSpent = isLink(earliest) && earliest !== this.writer.firstHeardAt;
    if (isSpent) this.ledger.remove(this.keyOf(earliest), this.accounts.get(earliest) as Account);
    else this.account(earliest);
    if (!isSteady) this.account(this.reportedAt);
  }
}
