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
import { intervalOf, paceAfter } from '../../../aggregate/writer';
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
  packTotal,
  pageKey,
  unpackTotal,
  type Writer,
} from './ledger';
import type { OldTotals } from './version-1';

/** A clock that is behind by more than this is not allowed for. */
const MAX_LAG_MILLIS = 5 * 60_000;
const MAX_DELTA_LEVELS = 10_000;

const isRunningTotal = ({ metric, isCumulative }: Point): boolean => isCumulative && !isLevel(metric);
const isLevelChange = ({ metric, isCumulative }: Point): boolean => metric.kind === 'updown' && !isCumulative;

export class Sender {
  private readonly fingerprint: Account['resource'];
  private readonly reportedAt: number;
  private readonly hasState: boolean;
  /** The accounts that this report has found or opened, by their start time. */
  private readonly accounts = new Map<number | undefined, Account>();
  private readonly written = new Set<number | undefined>();
  private isKnown = false;
  /** How much longer its levels count, because its clock or its way here is steadily behind. */
  private allowanceMillis = 0;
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
  }

  /** The pages that `aggregates` needs. */
  pageKeys(): string[] {
    return [undefined, ...(this.hasState ? this.starts() : [])].map((start) => this.keyOf(start));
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
    for (const start of this.written) {
      ledger.keep(this.keyOf(start), this.account(start));
      yield;
    }
    return [...aggregates, ...levels];
  }

  private keyOf(start: number | undefined): string {
    return pageKey(this.report.resource, start);
  }

  /** OTLP says "start unknown" with a start at the point's own time, or with none. */
  private startOf({ start, end }: Point): number | undefined {
    return start === 0 || start > (end || this.now) || (start === end && !this.isJavaScript)
      ? undefined
      : start;
  }

  /** Its start times, and its own time, at which the next report of a delta sender starts. */
  private starts(): number[] {
    return [
      ...new Set([...this.report.points.flatMap((point) => this.startOf(point) ?? []), this.reportedAt]),
    ];
  }

  private *identify(): Steps {
    const given = new Set(this.report.points.map((point) => this.startOf(point)));
    for (const start of new Set([undefined, ...(this.hasState ? given : [])])) {
      const account = this.ledger.find(this.keyOf(start), this.fingerprint, this.reportedAt);
      if (account) this.accounts.set(start, account);
      yield;
    }
    // All senders of a resource share the account with no start, so it names only a writer that gives no start,
    // or that has its resource to itself.
    const hasStarts = this.hasState && [...given].some((start) => start !== undefined);
    const known = [...this.accounts]
      .filter(([start]) => start !== undefined || !hasStarts || INSTANCE in this.report.resource)
      .map(([, { writer }]) => writer);
    const before = known.sort((a, b) => b.pace.lastAt - a.pace.lastAt)[0] ?? this.overtaker();
    const lagMillis = Math.round(this.now - this.reportedAt);
    const pace = paceAfter(before?.pace, this.reportedAt);
    const isSteady = before && Math.abs(lagMillis - before.lagMillis) < intervalOf(pace) / 2;
    if (isSteady && before.pace.lastAt < this.reportedAt)
      this.allowanceMillis = Math.min(Math.max(0, lagMillis), MAX_LAG_MILLIS);
    this.isKnown = before !== undefined;
    const id = before?.id ?? hashText(JSON.stringify([this.fingerprint, hasStarts && this.earliestStart()]));
    this.writer = { id, firstHeardAt: before?.firstHeardAt ?? this.reportedAt, pace, lagMillis };
  }

  /** The writer of a delta report that starts where this one ends, and has come first. */
  private overtaker(): Writer | undefined {
    if (!this.hasState || this.report.points.some(({ isCumulative }) => isCumulative)) return undefined;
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
      return this.withStanding(level, `${this.writerOf(point)} ${point.stream}`);
    }
    if (value === undefined) return undefined;
    const reading = isRunningTotal(point)
      ? this.increaseOf({ ...point, end, value }, old)
      : { start: point.start, end, value };
    if (!reading) return undefined;
    const measured: Measured = measurePoint(metric, reading.value, {});
    if (measured.count === 0) return undefined;
    const window = { start: reading.start || reading.end, end: reading.end };
    measured.exemplars = exemplarsWithin(point.exemplars, window, point.isCumulative);
    return aggregateOf(metric, attributes, Math.round(window.start), Math.round(window.end), measured);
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
    const { totals } = this.account(start);
    // After a point with an unknown start, the next ones give that point's time as their start.
    const unstarted = unpackTotal(this.accounts.get(undefined)?.totals[stream]);
    const resumed = unstarted && unstarted.latest.end === start ? { latest: unstarted.latest } : undefined;
    if (!totals[stream] && this.ledger.isFull(this.keyOf(start)))
      throw new RangeError('its service has too many running totals with this start time');
    const before = unpackTotal(totals[stream]) ?? resumed ?? old.followed(point);
    const wasHeard = this.isKnown && end - this.writer.firstHeardAt >= SAME_EXPORT_MILLIS;
    const { followed, increase } = follow(
      before,
      { start, end, value },
      wasHeard && point.start !== point.end,
    );
    // Before it is remembered, since this throws for buckets that no later total could be compared with.
    if (!increase) measurePoint(point.metric, value, {});
    totals[stream] = packTotal(followed);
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
    const time = Math.round(this.reportedAt);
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
    if (standing.report?.until) standing.report.until += this.allowanceMillis;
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
