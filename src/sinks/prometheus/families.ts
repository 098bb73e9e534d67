import { aggregateOf, isLevel, type Metric, type PartialAggregate } from '../../aggregate/aggregate';
import { type Attributes, OVERFLOW } from '../../aggregate/attributes';
import { boundaryChooser } from './boundaries';
import { type Label, labelsOf, labelText } from './labels';
import { familyName, sampleNames, TYPES, unitWords } from './names';
import type { PrometheusOptions } from './options';
import { type Family, Series } from './series';

export const DEFAULT_IDLE_MILLIS = 3_600_000;
const DEFAULT_MAX_SERIES = 50_000;
/** How many overflow series there may be on top of the limit. */
const MAX_OVERFLOW_SERIES = 1000;
/** As the stock exporter words it. `promtool` wants some text. */
const NO_HELP = 'description missing';

const TARGET_INFO: Metric = { name: 'target_info', unit: '', kind: 'gauge', description: 'Target metadata' };

/** The level that tells Prometheus a resource. */
export function targetInfo(resource: Attributes, time: number): PartialAggregate {
  return aggregateOf(TARGET_INFO, resource, time, time, { last: 1 });
}

/** Told why an aggregate is left out. */
export type Refuse = (cause: string) => void;

/**
 * Aggregates as Prometheus's series, in bounded memory. A series that is here keeps its name and its total,
 * whatever else comes: it is the newcomer that has to give way.
 */
export class Families implements Iterable<Family> {
  private readonly byName = new Map<string, Family>();
  /** By each name that their samples have. */
  private readonly owners = new Map<string, Family>();
  /** In the order in which they were last added to. */
  private readonly live = new Set<Series>();
  private readonly boundariesOf: (metric: Metric) => readonly number[];

  constructor(private readonly options: PrometheusOptions = {}) {
    this.boundariesOf = boundaryChooser(options.boundaries);
  }

  [Symbol.iterator](): Iterator<Family> {
    return this.byName.values();
  }

  get isFull(): boolean {
    return this.live.size >= this.maxSeries;
  }

  get(name: string): Family | undefined {
    return this.byName.get(name);
  }

  /**
   * Adds a window of a counter or a histogram to its total, sets a level, or ends it. Gives the series that has
   * changed, if one has. Aggregates that get the same name and labels are one series.
   */
  add(aggregate: PartialAggregate, refuse: Refuse): Series | undefined {
    const name = familyName(aggregate, this.options.unitSuffixes ?? false);
    const labels = this.labelsFor(aggregate, aggregate.attributes);
    const known = this.byName.get(name)?.series.get(labelText(labels));
    const isEnd = isLevel(aggregate) && (aggregate.hasEnded || aggregate.last === undefined);
    if (isEnd && known?.kind !== aggregate.kind) return undefined;
    const cause = flawOf(aggregate) ?? this.conflictOf(aggregate, name, known);
    const series = cause ? undefined : (known ?? this.admit(aggregate, name, labels));
    if (!series) {
      refuse(`${aggregate.name}: ${cause ?? `there are over ${this.maxSeries} series (see maxSeries)`}`);
      return undefined;
    }
    series.add(aggregate);
    this.live.delete(series);
    if (series.hasEnded) this.end(series);
    else this.live.add(series);
    return series;
  }

  /** Ends the series that have been idle for too long and were scraped since, each as it is asked for. */
  *endIdle(now: number): Generator<Series> {
    const since = now - (this.options.idleMillis ?? DEFAULT_IDLE_MILLIS);
    for (const series of this.live) {
      if (series.end >= since) return;
      if (!series.isDelivered) continue;
      this.end(series);
      yield series;
    }
  }

  /** Forgets a series. If it returns it starts from zero, which Prometheus reads as a restart. */
  end(series: Series): void {
    const { family } = series;
    series.hasEnded = true;
    this.live.delete(series);
    if (family.series.get(series.labelText) !== series) return;
    family.series.delete(series.labelText);
    if (family.series.size > 0) return;
    this.byName.delete(family.name);
    for (const name of sampleNames(family.name, family.type)) this.owners.delete(name);
  }

  private get maxSeries(): number {
    return this.options.maxSeries ?? DEFAULT_MAX_SERIES;
  }

  private labelsFor({ kind, scope }: Metric, attributes: Attributes): Label[] {
    return labelsOf(attributes, { kind, scope: this.options.withoutScopeInfo ? undefined : scope });
  }

  private conflictOf({ kind, unit }: Metric, name: string, known: Series | undefined): string | undefined {
    const type = TYPES[kind];
    if (this.byName.get(name)?.type === type) {
      if (known && known.kind !== kind)
        return `${name} has these labels already from another kind of instrument. Rename one of them with a View.`;
      if (!known || known.unit === unit) return undefined;
      return `${name} has these labels already with the unit "${known.unit}". Rename one of them with a View.`;
    }
    const rival = sampleNames(name, type)
      .map((sample) => this.owners.get(sample))
      .find(Boolean);
    return rival && `its name clashes with the ${rival.type} ${rival.name}. Rename one of them with a View.`;
  }

  /** Past the limit, a total goes on in its overflow series. Levels do not add up to anything there. */
  private admit(metric: Metric, name: string, labels: Label[]): Series | undefined {
    if (!this.isFull || name === TARGET_INFO.name) return this.open(metric, name, labels);
    if (isLevel(metric)) return undefined;
    const overflowLabels = this.labelsFor(metric, OVERFLOW);
    const overflow = this.byName.get(name)?.series.get(labelText(overflowLabels));
    if (overflow || this.live.size >= this.maxSeries + MAX_OVERFLOW_SERIES) return overflow;
    return this.open(metric, name, overflowLabels);
  }

  private open(metric: Metric, name: string, labels: Label[]): Series {
    const family = this.byName.get(name) ?? this.openFamily(metric, name);
    const boundaries = metric.kind === 'histogram' ? this.boundariesOf(metric) : [];
    const keepsSketch = metric.kind === 'histogram' && this.options.histograms !== 'classic';
    const series = new Series(family, labels, boundaries, metric.unit, keepsSketch);
    family.series.set(series.labelText, series);
    return series;
  }

  private openFamily(metric: Metric, name: string): Family {
    const family = familyOf(metric, name);
    this.byName.set(name, family);
    for (const sample of sampleNames(name, family.type)) this.owners.set(sample, family);
    return family;
  }
}

/** With no series yet. */
export function familyOf(metric: Metric, name: string): Family {
  const type = TYPES[metric.kind];
  const words = unitWords(metric);
  const hasSuffix = words !== '' && name.endsWith(type === 'counter' ? `_${words}_total` : `_${words}`);
  return {
    name,
    type,
    help: metric.description?.trim().toWellFormed() || NO_HELP,
    unit: metric.unit,
    unitSuffix: hasSuffix ? words : undefined,
    series: new Map(),
  };
}

function flawOf({ kind, sum, count }: PartialAggregate): string | undefined {
  if (kind === 'histogram' && count === undefined) return 'its count is not known';
  if (kind !== 'counter') return undefined;
  if (sum === undefined) return 'its increase is not finite';
  return sum < 0 ? 'it went down, which Prometheus would take for a restart' : undefined;
}
