// One report of a stock sender: who wrote it, and what it adds.

import {
  aggregateOf,
  endMarker,
  isLevel,
  type Measured,
  oneValue,
  type PartialAggregate,
} from '../../../aggregate/aggregate';
import { standingOf } from '../../../aggregate/merge';
import { measurePoint } from '../../../aggregate/points';
import { follow, type Reading, SAME_EXPORT_MILLIS } from '../../../aggregate/running-totals';
import { intervalOf } from '../../../aggregate/writer';
import { type MemoryBudget, OverBudget } from '../../../encoding/budget';
import type { Steps } from '../../../util/steps';
import { hashText, messageOf } from '../../../util/text';
import { INSTANCE } from '../../hosts';
import { Refusal } from '../../http/refusal';
import type { Point, Reject, Report } from './decode';
import { exemplarsWithin } from './exemplars';
import {
  type Account,
  fingerprintOf,
  type Ledger,
  nameOf,
  packTotal,
  pageKey,
  unpackTotal,
  type Writer,
} from './ledger';
import { Strangers } from './strangers';
import { lagBeforeJump, timingAfter } from './timing';
import { StreamStarts } from './twins';
import type { OldTotals } from './version-1';

const MAX_DELTA_LEVELS = 10_000;

const isRunningTotal = ({ metric, isCumulative }: Point): boolean => isCumulative && !isLevel(metric);
const isLevelChange = ({ metric, isCumulative }: Point): boolean => metric.kind === 'updown' && !isCumulative;

export class Sender {
  /** How many of its running totals were too old to count, and are only where counting starts. */
  uncounted = 0;
  private readonly fingerprint: Account['resource'];
  private readonly reportedAt: number;
  private readonly hasState: boolean;
  private readonly hasId: boolean;
  private readonly hasTotals: boolean;
  /** The accounts that this report has found or opened, by their start time. */
  private readonly accounts = new Map<number | undefined, Account>();
  private readonly written = new Set<number | undefined>();
  private isKnown = false;
  /** If its clock has just jumped ahead, how far that was behind ours before. */
  private lagBeforeJump = 0;
  private strangers: Strangers | undefined;
  private deltaLevels: number | undefined;
  private writer!: Writer;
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
    this.hasId = INSTANCE in report.resource;
    this.hasTotals = report.points.some(({ isCumulative }) => isCumulative);
  }

  /** The pages that `aggregates` needs. */
  *pageKeys(): Generator<string> {
    // The next report of a delta sender starts at this one's time.
    const starts = this.hasState ? this.givenStarts().add(this.reportedAt) : [];
    for (const start of [undefined, ...starts]) yield this.keyOf(start);
  }

  /** Deltas and levels, each level with its writer's standing. */
  *aggregates(
    ledger: Ledger,
    old: OldTotals,
    budget: MemoryBudget,
    reject: Reject,
  ): Steps<PartialAggregate[]> {
    this.ledger = ledger;
    yield* this.identify();
    const aggregates: PartialAggregate[] = [];
    for (const point of this.report.points) {
      try {
        const aggregate = this.aggregateOf(point, old);
        if (aggregate) aggregates.push(budget.spendOn(aggregate));
      } catch (error) {
        if (error instanceof Refusal) throw error;
        const cause =
          error instanceof OverBudget ? `the request is too large: ${error.message}` : messageOf(error);
        reject(`${point.metric.name}: ${cause}`);
      }
      yield;
    }
    const levels = this.levelsOfChanges();
    if (this.written.size === 0 && this.hasState) this.leaveTrail();
    if (this.strangers?.isChanged) this.account(undefined).gauges = this.strangers.gauges;
    for (const start of this.written) {
      ledger.keep(this.keyOf(start), this.account(start));
      yield;
    }
    return [...aggregates, ...levels];
  }

  private keyOf(start: number | undefined): string {
    return pageKey(this.report.resource, start);
  }

  /**
   * OTLP says "start unknown" with a start at the point's own time, or with none. One after that time is no start
   * either, unless it is known from before the sender's clock was set back.
   */
  private startOf(point: Point): number | undefined {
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

  private *identify(): Steps {
    const given = this.givenStarts();
    const starts = new StreamStarts(this.reportedAt);
    for (const point of this.report.points) yield starts.add(point);
    for (const start of [undefined, ...given]) {
      const isOfOther = ({ writer }: Account): boolean =>
        start !== undefined && starts.ruleOut(writer, start);
      const account = this.ledger.find(this.keyOf(start), this.fingerprint, this.reportedAt, isOfOther);
      if (account) this.accounts.set(start, account);
      yield;
    }
    this.dropRelatives(starts);
    // All senders of a resource share the account with no start, so it names only a writer that gives no start,
    // or that has its resource to itself.
    const hasStarts = this.hasState && this.earliestStart() !== undefined;
    const known = [...this.accounts]
      .filter(([start]) => start !== undefined || !hasStarts || this.hasId)
      .map(([, { writer }]) => writer);
    const [before = this.overtaker()] = starts.likeliest(known).sort((a, b) => b.pace.lastAt - a.pace.lastAt);
    this.isKnown = before !== undefined;
    this.lagBeforeJump = lagBeforeJump(before, this.reportedAt, this.now);
    this.writer = {
      id: before?.id ?? hashText(JSON.stringify([this.fingerprint, hasStarts && [...given]])),
      firstHeardAt: before?.firstHeardAt ?? this.reportedAt,
      ...timingAfter(before, this.reportedAt, this.now),
      marks: starts.marks(),
    };
  }

  /**
   * An account of a similar resource is another writer's if it has only a start in common with this report, or if
   * this writer is found under its own resource, and so has not changed that.
   */
  private dropRelatives(starts: StreamStarts): void {
    const name = nameOf(this.fingerprint);
    const started = [...this.accounts].filter(([start]) => start !== undefined);
    const relatives = started.filter(([, { resource }]) => nameOf(resource) !== name);
    if (relatives.length === 0) return;
    const own = new Set(
      started.flatMap(([, { resource, writer }]) => (nameOf(resource) === name ? writer.id : [])),
    );
    for (const [start, account] of relatives) {
      const isOfOther = own.size > 0 ? !own.has(account.writer.id) : starts.shareNothingWith(account);
      if (isOfOther) this.accounts.delete(start);
    }
  }

  /** The writer of a delta report that starts where this one ends, and has come first. */
  private overtaker(): Writer | undefined {
    if (!this.hasState || this.hasTotals) return undefined;
    return this.ledger.find(this.keyOf(this.reportedAt), this.fingerprint, this.reportedAt)?.writer;
  }

  private earliestStart(): number | undefined {
    const starts = this.report.points.flatMap((point) => this.startOf(point) ?? []);
    return starts.length > 0 ? starts.reduce((a, b) => Math.min(a, b)) : undefined;
  }

  /** The account for a start time, which is then written with this request. */
  private account(start: number | undefined): Account {
    const account = this.accounts.get(start) ?? { resource: {}, writer: this.writer, totals: {} };
    account.resource = this.fingerprint;
    account.writer = { ...this.writer, id: account.writer.id };
    this.accounts.set(start, account);
    this.written.add(start);
    return account;
  }

  private aggregateOf(point: Point, old: OldTotals): PartialAggregate | undefined {
    const { metric, attributes, value } = point;
    const end = point.end || this.now;
    if (isLevelChange(point)) {
      if (value !== undefined) this.addChange(point, old);
      return undefined;
    }
    if (isLevel(metric)) {
      const time = Math.round(end);
      const level =
        value === undefined
          ? endMarker(metric, attributes, time)
          : aggregateOf(metric, attributes, time, time, oneValue(Number(value)));
      this.withStanding(level, `${this.writerOf(point)} ${point.stream}`);
      if (metric.kind === 'gauge' && value !== undefined) this.endReplaced(level, point);
      return level;
    }
    if (value === undefined) return undefined;
    const reading = isRunningTotal(point)
      ? this.increaseOf({ ...point, end, value }, old)
      : { start: point.start, end, value };
    if (!reading) return undefined;
    const measured: Measured = measurePoint(metric, reading.value, {});
    if (measured.count === 0) return undefined;
    const window = { start: reading.start || reading.end, end: reading.end };
    measured.exemplars = exemplarsWithin(point.exemplars, window, point.isCumulative, measured);
    return aggregateOf(metric, attributes, Math.round(window.start), Math.round(window.end), measured);
  }

  private endReplaced({ standings, end }: PartialAggregate, point: Point): void {
    const start = this.startOf(point);
    if (this.hasId || start === undefined) return;
    this.strangers ??= new Strangers(this.accounts.get(undefined)?.gauges, this.reportedAt);
    // Once its interval is known, a writer is overdue by the time that it could come back as another.
    const isStranger = !this.hasTotals && this.writer.pace.gaps.length === 0;
    const sighting = { writer: this.writer.id, start, end: point.end || this.now };
    const { replaced, replacedAt } = this.strangers.meet(point.stream, sighting, isStranger);
    for (const { report } of standings?.values() ?? [])
      if (report?.until) report.until = Math.min(report.until, Math.round(replacedAt));
    for (const writer of replaced) standings?.set(hashText(`${writer} ${point.stream}`), { endedAt: end });
  }

  /** A total's start stays for as long as it runs. A gauge's may not, so an id in the resource is the better sign. */
  private writerOf(point: Point): string {
    const start = this.startOf(point);
    if (point.isCumulative) return `${this.account(start).writer.id} ${start}`;
    const instance = this.report.resource[INSTANCE];
    if (instance === undefined) return String(this.writer.id);
    // Its pace is kept with its resource, and so outlasts a lost report, which breaks the chain of its starts.
    this.account(undefined);
    return String(instance);
  }

  private increaseOf(
    point: Point & { value: NonNullable<Point['value']> },
    old: OldTotals,
  ): Reading | undefined {
    const { stream, end, value } = point;
    const start = this.startOf(point);
    const account = this.account(start);
    const { totals } = account;
    // After a point with an unknown start, the next ones give that point's time as their start.
    const unstarted = unpackTotal(this.accounts.get(undefined)?.totals[stream]);
    const resumed = unstarted && unstarted.latest.end === start ? { latest: unstarted.latest } : undefined;
    if (!totals[stream] && this.ledger.isFull(this.keyOf(start)))
      throw new RangeError('its service has too many running totals with this start time');
    const before = unpackTotal(totals[stream]) ?? resumed ?? old.followed(point);
    const wasHeard = this.isKnown && end - this.writer.firstHeardAt >= SAME_EXPORT_MILLIS;
    const origin = {
      wasAbsent: wasHeard && point.start !== point.end,
      mayHaveTwin: !this.hasId && start !== undefined,
    };
    const { followed, increase } = follow(before, { start, end, value }, origin);
    // Before it is remembered, since this throws for buckets that no later total could be compared with.
    if (!increase) measurePoint(point.metric, value, {});
    totals[stream] = packTotal(followed);
    if (followed.others && origin.mayHaveTwin) account.isShared = true;
    if (!before && followed.floor && start !== undefined) this.uncounted++;
    return increase;
  }

  private addChange(point: Point, old: OldTotals): void {
    const account = this.account(undefined);
    account.levels ??= {};
    const before = account.levels[point.stream];
    this.deltaLevels ??= Object.keys(account.levels).length;
    if (!before && this.deltaLevels++ >= MAX_DELTA_LEVELS)
      throw new RangeError(
        `its resource has over ${MAX_DELTA_LEVELS} up-down counters that are sent as changes`,
      );
    const value = (before?.value ?? old.level(point) ?? 0) + Number(point.value);
    if (!Number.isFinite(value)) throw new RangeError('its level is not finite');
    account.levels[point.stream] = {
      metric: point.metric,
      attributes: Object.entries(point.attributes),
      value,
    };
  }

  /** A level that does not change is not sent, and stands for as long as its sender reports anything. */
  private levelsOfChanges(): PartialAggregate[] {
    if (!this.accounts.get(undefined)?.levels) return [];
    const account = this.account(undefined);
    // They hold every change that has come, so they must replace the last ones even if this report was overtaken.
    const storedAt = account.levelsAt ?? 0;
    const reportedAt = Math.round(this.reportedAt);
    const time = reportedAt < storedAt ? storedAt + 1 : reportedAt;
    account.levelsAt = Math.min(time, this.now);
    return Object.entries(account.levels ?? {}).map(([stream, { metric, attributes, value }]) => {
      if (value === 0) delete account.levels?.[stream];
      return this.withStanding(
        aggregateOf(metric, Object.fromEntries(attributes), time, time, { last: value }),
        `${account.writer.id} ${stream}`,
      );
    });
  }

  private withStanding(level: PartialAggregate, key: string): PartialAggregate {
    const standing = standingOf(level, intervalOf(this.writer.pace));
    if (standing.report?.until) standing.report.until += this.writer.allowanceMillis ?? 0;
    // It is stored as of now, and must not be later than the next report, which is by the clock as it was.
    if (standing.report) standing.report.at -= this.lagBeforeJump;
    level.standings = new Map([[hashText(key), standing]]);
    return level;
  }

  /**
   * A sender of gauges with no running total is found again by a start that stays, or else by this report's
   * time, at which the next one of a delta sender starts.
   */
  private leaveTrail(): void {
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
