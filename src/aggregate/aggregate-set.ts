import { ensure } from '../util/maps';
import { inSlices } from '../util/slices';
import { run, type Task } from '../util/tasks';
import { isLevel, type PartialAggregate, renamed, seriesKey, streamKey } from './aggregate';
import { OVERFLOW } from './attributes';
import { combine, mergeInto, ownCopy } from './merge';

/** How many metrics get an overflow series of their own; the others share one for each kind. */
const MAX_OVERFLOW_SERIES = 1000;

/** One aggregate for each series. What is added is never changed: it is copied before its first merge. */
export class AggregateSet {
  private readonly bySeries = new Map<string, PartialAggregate>();
  private readonly copies = new Set<PartialAggregate>();

  get size(): number {
    return this.bySeries.size;
  }

  has(key: string): boolean {
    return this.bySeries.has(key);
  }

  add(aggregate: PartialAggregate, key = seriesKey(aggregate)): void {
    let held = this.bySeries.get(key);
    if (held === undefined) {
      this.bySeries.set(key, aggregate);
      return;
    }
    if (!this.copies.has(held)) {
      held = ownCopy(held);
      this.copies.add(held);
      this.bySeries.set(key, held);
    }
    mergeInto(held, aggregate);
  }

  /** Adds one writer's points, each to its own stream, but folds new series past `maxSeries` into overflow series. Returns how many it folded. */
  addAll(aggregates: Iterable<PartialAggregate>, maxSeries = Infinity): Promise<number> {
    return run(this.addWithin(aggregates, maxSeries));
  }

  private *addWithin(aggregates: Iterable<PartialAggregate>, maxSeries: number): Task<number> {
    const overflow = new Regrouping();
    let folded = 0;
    yield inSlices(aggregates, (aggregate) => {
      const key = streamKey(aggregate);
      if (this.size < maxSeries || this.bySeries.has(key)) return this.add(aggregate, key);
      const own = renamed(aggregate, aggregate.name, OVERFLOW);
      const hasRoom = this.size + overflow.size < maxSeries + MAX_OVERFLOW_SERIES;
      const isKnown = this.bySeries.has(streamKey(own)) || overflow.has(own);
      overflow.add(aggregate, hasRoom || isKnown ? own : sharedOverflow(aggregate));
      folded++;
    });
    for (const aggregate of overflow.values()) this.add(aggregate, streamKey(aggregate));
    return folded;
  }

  values(): PartialAggregate[] {
    return [...this.bySeries.values()];
  }

  entries(): Iterable<[key: string, aggregate: PartialAggregate]> {
    return this.bySeries.entries();
  }
}

/** The series of last resort, for when even the names of metrics are too many. */
export function sharedOverflow(aggregate: PartialAggregate): PartialAggregate {
  return Object.assign(renamed(aggregate, `otel_sketch.overflow.${aggregate.kind}`, OVERFLOW), {
    unit: '',
    scope: undefined,
  });
}

/** Merges one writer's series that get one identity: each over time first, and then side by side. */
export class Regrouping {
  private readonly groups = new Map<string, AggregateSet>();

  get size(): number {
    return this.groups.size;
  }

  has(target: PartialAggregate): boolean {
    return this.groups.has(seriesKey(target));
  }

  /** Adds `original`, of which `target` is the renamed copy. */
  add(original: PartialAggregate, target: PartialAggregate, key = seriesKey(target)): void {
    ensure(this.groups, key, () => new AggregateSet()).add(
      target,
      isLevel(target) ? streamKey(original) : '',
    );
  }

  values(): PartialAggregate[] {
    return Array.from(this.groups.values(), (group) => combine(group.values()));
  }
}

export function regroup(
  aggregates: Iterable<PartialAggregate>,
  rename: (aggregate: PartialAggregate) => PartialAggregate,
): Promise<PartialAggregate[]> {
  function* regroupAll(): Task<PartialAggregate[]> {
    const regrouping = new Regrouping();
    yield inSlices(aggregates, (aggregate) => regrouping.add(aggregate, rename(aggregate)));
    return regrouping.values();
  }
  return run(regroupAll());
}
