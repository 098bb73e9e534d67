// One report of a stock sender: what it adds.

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
import { distanceFrom, follow, type Reading, SAME_EXPORT_MILLIS } from '../../../aggregate/running-totals';
import { intervalOf } from '../../../aggregate/writer';
import { type MemoryBudget, OverBudget } from '../../../encoding/budget';
import type { Steps } from '../../../util/steps';
import { hashText, messageOf } from '../../../util/text';
import { INSTANCE } from '../../hosts';
import { Refusal } from '../../http/refusal';
import type { Point, Reject, Report } from './decode';
import { exemplarsWithin } from './exemplars';
import { Identity } from './identity';
import { type Ledger, packTotal, unpackTotal } from './ledger';
import { Strangers } from './strangers';
import type { OldTotals } from './version-1';

const MAX_DELTA_LEVELS = 10_000;

const isRunningTotal = ({ metric, isCumulative }: Point): boolean => isCumulative && !isLevel(metric);
const isLevelChange = ({ metric, isCumulative }: Point): boolean => metric.kind === 'updown' && !isCumulative;

export class Sender {
  /** How many of its running totals were too old to count, and are only where counting starts. */
  uncounted = 0;
  private readonly identity: Identity;
  private strangers: Strangers | undefined;
  private deltaLevels: number | undefined;

  constructor(
    private readonly report: Report,
    isJavaScript: boolean,
    private readonly now: number,
  ) {
    this.identity = new Identity(report, isJavaScript, now);
  }

  /** The pages that `aggregates` needs. */
  pageKeys(): Generator<string> {
    return this.identity.pageKeys();
  }

  /** Deltas and levels, each level with its writer's standing. */
  *aggregates(
    ledger: Ledger,
    old: OldTotals,
    budget: MemoryBudget,
    reject: Reject,
  ): Steps<PartialAggregate[]> {
    yield* this.identity.identify(ledger);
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
    this.identity.leaveTrail();
    if (this.strangers?.isChanged) this.identity.account(undefined).gauges = this.strangers.gauges;
    yield* this.identity.keep();
    return [...aggregates, ...levels];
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
    const start = this.identity.startOf(point);
    if (this.identity.hasId || start === undefined) return;
    this.strangers ??= new Strangers(this.identity.found(undefined)?.gauges, this.identity.reportedAt);
    // Once its interval is known, a writer is overdue by the time that it could come back as another.
    const isStranger = !this.identity.hasTotals && this.identity.writer.pace.gaps.length === 0;
    const sighting = { writer: this.identity.writer.id, start, end: point.end || this.now };
    const { replaced, replacedAt } = this.strangers.meet(point.stream, sighting, isStranger);
    for (const { report } of standings?.values() ?? [])
      if (report?.until) report.until = Math.min(report.until, Math.round(replacedAt));
    for (const writer of replaced) standings?.set(hashText(`${writer} ${point.stream}`), { endedAt: end });
  }

  /** A total's start stays for as long as it runs. A gauge's may not, so an id in the resource is the better sign. */
  private writerOf(point: Point): string {
    const start = this.identity.startOf(point);
    if (point.isCumulative) return `${this.identity.account(start, point.stream).id} ${start}`;
    const instance = this.report.resource[INSTANCE];
    if (instance === undefined) return String(this.identity.writer.id);
    // Its pace is kept with its resource, and so outlasts a lost report, which breaks the chain of its starts.
    this.identity.account(undefined);
    return String(instance);
  }

  private increaseOf(
    point: Point & { value: NonNullable<Point['value']> },
    old: OldTotals,
  ): Reading | undefined {
    const { stream, end, value } = point;
    const start = this.identity.startOf(point);
    const account = this.identity.account(start, stream, ({ totals }) =>
      distanceFrom(unpackTotal(totals[stream]), { start, end, value }),
    );
    const { totals } = account;
    // After a point with an unknown start, the next ones give that point's time as their start.
    const unstarted = unpackTotal(this.identity.found(undefined)?.totals[stream]);
    const resumed = unstarted && unstarted.latest.end === start ? { latest: unstarted.latest } : undefined;
    if (!totals[stream] && this.identity.isFull(start))
      throw new RangeError('its service has too many running totals with this start time');
    const before = unpackTotal(totals[stream]) ?? resumed ?? old.followed(point);
    const wasHeard = this.identity.isKnown && end - this.identity.writer.firstHeardAt >= SAME_EXPORT_MILLIS;
    const origin = {
      wasAbsent: wasHeard && point.start !== point.end,
      mayHaveTwin: !this.identity.hasId && start !== undefined,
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
    const account = this.identity.account(undefined);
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
    if (!this.identity.found(undefined)?.levels) return [];
    const account = this.identity.account(undefined);
    // They hold every change that has come, so they must replace the last ones even if this report was overtaken.
    const storedAt = account.levelsAt ?? 0;
    const reportedAt = Math.round(this.identity.reportedAt);
    const time = reportedAt < storedAt ? storedAt + 1 : reportedAt;
    account.levelsAt = Math.min(time, this.now);
    return Object.entries(account.levels ?? {}).map(([stream, { metric, attributes, value }]) => {
      if (value === 0) delete account.levels?.[stream];
      return this.withStanding(
        aggregateOf(metric, Object.fromEntries(attributes), time, time, { last: value }),
        `${account.id} ${stream}`,
      );
    });
  }

  private withStanding(level: PartialAggregate, key: string): PartialAggregate {
    const standing = standingOf(level, intervalOf(this.identity.writer.pace));
    if (standing.report?.until) standing.report.until += this.identity.writer.allowanceMillis ?? 0;
    // It is stored as of now, and must not be later than the next report, which is by the clock as it was.
    if (standing.report) standing.report.at -= this.identity.lagBeforeJump;
    // After its clock was set back, a level must still replace those that are dated later.
    const { pace, reportsSinceSetBack } = this.identity.writer;
    if (standing.report && reportsSinceSetBack)
      standing.report.at = Math.round(pace.lastAt) + reportsSinceSetBack;
    level.standings = new Map([[hashText(key), standing]]);
    return level;
  }
}
