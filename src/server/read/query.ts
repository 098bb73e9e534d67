import { isLevel, type PartialAggregate, renamed, seriesKey } from '../../aggregate/aggregate';
import { type Attributes, pickAttributes } from '../../aggregate/attributes';
import { mergeInto, ownCopy } from '../../aggregate/merge';
import type { Combination } from '../../aggregate/writer';
import { ensure } from '../../util/maps';
import { LIMITS } from '../limits';
import type { MetricId } from '../store/store';
import { OVERFLOW_KEY } from '../unkept';
import { LOOK_BACK_MILLIS, windowOf } from '../windows';
import { OutOfRoom, TooLarge } from './effort';
import { Levels } from './levels';
import { bytesOfSeries, bytesOfStandings, STANDING_BYTES } from './memory';
import type { Detail, Range, RangeReader, Scan } from './range';
import type { Selection } from './where';

/** A merged aggregate with its series key, and the step or the range that it is for. */
export interface Entry {
  key: string;
  aggregate: PartialAggregate;
  start: number;
  end: number;
}

export interface Question {
  metric: MetricId;
  detail: Detail;
  range: Range;
  /** Without it, all series. */
  selection?: Selection;
  /** The attributes of the entry that a series is merged into; undefined to leave it out. */
  groupOf(series: PartialAggregate): Attributes | undefined;
  combination?: Combination;
  maxEntries?: number;
  /** Whether a step's entries come in the order in which they were stored, overflow last, and not by their keys. */
  keepsOrder?: boolean;
}

/** Merges a metric over all hosts and all attributes but those of its groups, step by step. */
export class Query {
  readonly scan: Scan;
  /** By the start of each step, and then by series key. */
  private readonly steps = new Map<number, Map<string, PartialAggregate>>();
  /** The keys of the entries that are levels. */
  private readonly levelKeys = new Set<string>();
  private entryCount = 0;

  constructor(
    private readonly reader: RangeReader,
    readonly question: Question,
  ) {
    this.scan = reader.range(question.metric, question.detail, question.range, question.selection);
  }

  /** Visits the entries by time, and then in an order that does not depend on where they are stored. */
  async each(visit: (entry: Entry) => void): Promise<void> {
    const { effort } = this.reader;
    const { to, step } = this.question.range;
    await this.scan.each((aggregate) => this.add(aggregate));
    const levels = await this.levelsBefore();
    const now = Date.now();
    for (const [start, groups] of [...this.steps].sort(([a], [b]) => a - b)) {
      const end = step ? start + step : to;
      for (const key of this.question.keepsOrder
        ? withOverflowLast(groups)
        : await effort.sorted(groups.keys())) {
        const group = groups.get(key) as PartialAggregate;
        const aggregate = group.standings
          ? await effort.take(levels.settle(group, Math.min(end, now)))
          : group;
        groups.delete(key);
        if (end >= to) levels.forget(key);
        if (aggregate) visit({ key, aggregate, start, end });
        if (effort.mustPause) await effort.pause();
      }
    }
    this.steps.clear();
    this.levelKeys.clear();
  }

  private add(aggregate: PartialAggregate): void {
    const { groupOf, range, maxEntries = LIMITS.queryEntries } = this.question;
    const attributes = groupOf(aggregate);
    if (!attributes) return;
    const { held } = this.reader.effort;
    const { name, unit, kind } = aggregate;
    const key = seriesKey({ name, unit, kind, attributes });
    const groups = ensure(this.steps, range.step ? windowOf(aggregate, range.step) : range.from, newGroups);
    let group = groups.get(key);
    if (group) {
      held.heap -= bytesOfStandings(group);
      held.bins -= group.sketch?.binBytes ?? 0;
      mergeInto(group, aggregate);
    } else {
      // A decoded sketch shares its memory with its neighbours, and would keep all of that from being freed.
      group = ownCopy(aggregate);
      group.attributes = attributes;
      groups.set(key, group);
      held.heap += bytesOfSeries(key, group);
      if (isLevel(group)) this.levelKeys.add(key);
      if (++this.entryCount > maxEntries)
        throw new TooLarge(`has more than ${maxEntries} entries`, this.advice());
    }
    held.heap += bytesOfStandings(group);
    held.bins += group.sketch?.binBytes ?? 0;
    this.checkMemory();
  }

  /** A writer that reports seldom may be alive, and yet silent in the first steps. */
  private async levelsBefore(): Promise<Levels> {
    const { metric, detail, range, selection, groupOf, combination } = this.question;
    const levels = new Levels(combination);
    if (this.levelKeys.size === 0) return levels;
    const before = { from: range.from - LOOK_BACK_MILLIS, to: range.from };
    await this.reader.range(metric, detail, before, selection).each((aggregate) => {
      const attributes = groupOf(aggregate);
      const level = attributes && renamed(aggregate, aggregate.name, attributes);
      if (!level || !this.levelKeys.has(seriesKey(level))) return;
      this.reader.effort.held.heap += levels.remember(level) * STANDING_BYTES;
      this.checkMemory();
    });
    return levels;
  }

  private checkMemory(): void {
    if (this.reader.effort.isOverLimit) throw new OutOfRoom(this.advice());
  }

  /** Names only what would make this query smaller. */
  private advice(): string {
    const advice = ['select fewer series with where', 'use a shorter range'];
    if (this.steps.size > 1) advice.unshift('use a longer step');
    const isSplit = [...this.steps.values()].some((groups) => groups.size > 1);
    if (isSplit) advice.push('name fewer attributes in by');
    return advice.join(', or ');
  }
}

const newGroups = (): Map<string, PartialAggregate> => new Map();

export function byKeys(keys: readonly string[]): (attributes: Attributes) => Attributes {
  const [none, wanted] = [{}, new Set(keys)];
  return (attributes) => (keys.length === 0 ? none : pickAttributes(attributes, (key) => wanted.has(key)));
}

function withOverflowLast(groups: Map<string, PartialAggregate>): string[] {
  const [usual, overflowed]: string[][] = [[], []];
  for (const [key, { attributes }] of groups) (OVERFLOW_KEY in attributes ? overflowed : usual).push(key);
  return usual.concat(overflowed);
}
