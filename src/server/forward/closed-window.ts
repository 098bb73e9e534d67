// What is forwarded of one closed window, in batches of bounded size. Its rows never change, so each batch is the
// same whenever and by whichever server it is read.
import { isLevel, type Kind, type PartialAggregate, renamed, seriesKey } from '../../aggregate/aggregate';
import { AggregateSet } from '../../aggregate/aggregate-set';
import { millisPer, multiplied } from '../../aggregate/units';
import { groupBy } from '../../util/maps';
import { inSlices } from '../../util/slices';
import { inTurns, type Steps, sortedInSteps } from '../../util/steps';
import { hashText } from '../../util/text';
import { timeOf } from '../fold/seal';
import type { Log } from '../log';
import { Levels } from '../read/levels';
import type { MetricId, Store } from '../store/store';
import type { Unpacker } from '../store/stored';
import { type Label, LOOK_BACK_MILLIS, RESOLUTIONS } from '../windows';
import type { Naming } from './names';

const METRICS_A_BATCH = 500;
/** Of stored rows. A metric that has more goes in several parts. */
const BYTES_A_BATCH = 1024 * 1024;

/** Where a batch begins: after how many of the window's metrics, and how many parts of the next. */
export interface Place {
  metrics: number;
  part?: number;
}

export interface Sources {
  store: Store;
  unpacker: Unpacker;
  naming: Naming;
  log: Log;
}

const sizeOf = (rows: Uint8Array[]): number => rows.reduce((sum, row) => sum + row.length, 0);

async function sortedBy<Item>(items: Item[], keyOf: (item: Item) => string): Promise<Item[]> {
  const keyed: [key: string, Item][] = [];
  await inSlices(items, (item) => keyed.push([keyOf(item), item]));
  return (await inTurns(sortedInSteps(keyed, ([key]) => key))).map(([, item]) => item);
}

export class ClosedWindow {
  private readonly length: number;

  private constructor(
    private readonly sources: Sources,
    private readonly label: Label,
    private readonly due: number,
    private readonly metrics: MetricId[],
  ) {
    this.length = RESOLUTIONS[label];
  }

  static async open(sources: Sources, label: Label, due: number): Promise<ClosedWindow> {
    const found = await sources.store.dueMetrics(RESOLUTIONS[label], due);
    const metrics = await sortedBy(found, ({ project, name }) => `${project} ${name}`);
    return new ClosedWindow(sources, label, due, metrics);
  }

  /** The batch that begins at a place, stamped as the window from `start`. Undefined after the last. */
  async read(
    { metrics: first, part = 0 }: Place,
    start: number,
  ): Promise<{ aggregates: PartialAggregate[]; next: Place } | undefined> {
    if (first >= this.metrics.length) return undefined;
    const aggregates: PartialAggregate[] = [];
    let next: Place = { metrics: first };
    for (
      let bytes = 0;
      next.metrics < Math.min(this.metrics.length, first + METRICS_A_BATCH) && !next.part;
    ) {
      const metric = this.metrics[next.metrics];
      const rows = await this.sources.store.dueRows(metric, this.length, this.due);
      bytes += sizeOf(rows);
      if (bytes > BYTES_A_BATCH && next.metrics > first) break;
      const parts = Math.max(1, Math.ceil(bytes / BYTES_A_BATCH));
      const isWanted = (key: string): boolean => parts === 1 || hashText(key) % parts === part;
      for (const aggregate of await this.inOneUnit(metric, await this.settled(metric, rows, isWanted))) {
        aggregate.start = start;
        aggregate.end = start + this.length;
        aggregates.push(aggregate);
      }
      next =
        part + 1 < parts && next.metrics === first
          ? { metrics: first, part: part + 1 }
          : { metrics: next.metrics + 1 };
    }
    return { aggregates: await sortedBy(aggregates, seriesKey), next };
  }

  /** Each series merged over all hosts, with the late data that is due with this window. */
  private async settled(
    metric: MetricId,
    rows: Uint8Array[],
    isWanted: (key: string) => boolean,
  ): Promise<PartialAggregate[]> {
    const { store, unpacker, naming } = this.sources;
    const kinds = new Set<Kind>();
    const visitAll = (
      stored: Uint8Array[],
      visit: (aggregate: PartialAggregate, key: string) => void,
    ): Promise<void> =>
      inSlices(unpacker.unpack(metric, stored), (aggregate) => {
        kinds.add(aggregate.kind);
        const named = naming.rename(aggregate, metric.project, this.label);
        const key = seriesKey(named);
        // Series that differ only in their units must meet in one part.
        if (isWanted(naming.hasUnits ? key : named.name)) visit(named, key);
      });
    const merged = new AggregateSet();
    await visitAll(rows, (aggregate, key) => merged.add(aggregate, key));
    if (!kinds.has('gauge') && !kinds.has('updown')) return merged.values();

    const apart = await this.kindsToKeepApart(metric, kinds);
    const levels = new Levels();
    for (let earlier = this.due - this.length; earlier >= this.due - LOOK_BACK_MILLIS; earlier -= this.length)
      await visitAll(await store.dueRows(metric, this.length, earlier), (aggregate) =>
        levels.remember(aggregate),
      );
    // Data that a clock has dated ahead is due at its own time, and stands as it stood then.
    const moment = timeOf(this.due) + this.length;
    return inTurns(settleAll(merged.values(), levels, moment, apart));
  }

  /** Where series in several units of time get one name, it keeps the unit that it had before they met. */
  private async inOneUnit(metric: MetricId, aggregates: PartialAggregate[]): Promise<PartialAggregate[]> {
    const timed = aggregates.filter(({ unit }) => millisPer(unit));
    if (this.sources.naming.hasUnits || timed.every(({ unit }) => unit === timed[0].unit)) return aggregates;
    const mixed = [...groupBy(timed, ({ kind, name }) => `${kind} ${name}`).values()].filter((group) =>
      group.some(({ unit }) => unit !== group[0].unit),
    );
    if (mixed.length === 0) return aggregates;
    const unit = await this.unitFor(metric, mixed[0]);
    const converted = new Set(mixed.flat());
    return aggregates.map((each) => {
      if (!converted.has(each) || each.unit === unit) return each;
      return multiplied({ ...each, unit }, (millisPer(each.unit) ?? 1) / (millisPer(unit) ?? 1));
    });
  }

  /** Chosen once for each metric, when its units first meet. */
  private async unitFor(metric: MetricId, group: PartialAggregate[]): Promise<string> {
    const { store, unpacker, naming, log } = this.sources;
    const key = `unit ${metric.project} ${JSON.stringify(metric.name)}`;
    let unit = await store.note(key);
    if (!unit) {
      unit = group.map((each) => each.unit).sort()[0];
      const before = await store.dueRows(metric, this.length, this.due - this.length);
      await inSlices(unpacker.unpack(metric, before), (each) => {
        if (millisPer(each.unit) && naming.rename(each, metric.project, this.label).name === group[0].name)
          unit = each.unit;
      });
      await store.setNote(key, unit);
    }
    const message = `forwarding: ${metric.name} comes in several units under one name, and is converted to ${unit}`;
    log.problem('warn', key, message, { project: metric.project, metric: metric.name });
    return unit;
  }

  /**
   * statsum's names give a histogram and a level the same `.min` and `.max`. Where a metric has both, the level
   * gets its kind in its name, and keeps that also in windows in which it is alone.
   */
  private async kindsToKeepApart({ project, name }: MetricId, kinds: Set<Kind>): Promise<Kind[]> {
    const { store, naming } = this.sources;
    if (!naming.mixesKinds) return [];
    const key = `apart ${project} ${JSON.stringify(name)}`;
    const known: Kind[] = JSON.parse((await store.note(key)) ?? '[]');
    const [, ...others] = (['histogram', 'gauge', 'updown'] as const).filter(
      (kind) => kinds.has(kind) && !known.includes(kind),
    );
    if (others.length > 0) await store.setNote(key, JSON.stringify([...known, ...others]));
    return [...known, ...others];
  }
}

function* settleAll(
  aggregates: PartialAggregate[],
  levels: Levels,
  moment: number,
  apart: Kind[],
): Steps<PartialAggregate[]> {
  const settled: PartialAggregate[] = [];
  for (const aggregate of aggregates) {
    const level = yield* levels.settle(aggregate, moment);
    if (level)
      settled.push(isLevel(level) && apart.includes(level.kind) ? renamed(level, withKind(level)) : level);
    yield;
  }
  return settled;
}

/** Before the window's label, which ends the name. */
function withKind({ name, kind }: PartialAggregate): string {
  return name.replace(/\.\w+$/, `.${kind}$&`);
}
