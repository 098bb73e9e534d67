// Series that differ for us, and get one name in a protocol.
import { type Kind, type PartialAggregate, renamed, seriesKey } from '../aggregate/aggregate';
import { flatName, mergeByName } from '../aggregate/names';
import { inSlices } from '../util/slices';
import type { Task } from '../util/tasks';
import type { WarnOnce } from './warnings';

/** The most metrics that are remembered to have their kind in their name. */
const MAX_KEPT_APART = 1000;
const STATISTIC = /\.(count|sum|sumsquare|min|max|mean|rate|p\d+)$/;

type NameOf = (aggregate: PartialAggregate) => string;

/** Leaves one aggregate for each name of a protocol, and says so where that joins series which differ. */
export class Collisions {
  private readonly keptApart = new Set<string>();

  /** `rivals` are the kinds that would overwrite each other under one name. The first of them keeps it. */
  constructor(
    private readonly nameOf: NameOf,
    private readonly rivals: readonly Kind[],
    private readonly warnings: WarnOnce,
  ) {}

  *resolve(aggregates: readonly PartialAggregate[]): Task<PartialAggregate[]> {
    const kinds = new Set<string>();
    yield inSlices(aggregates, ({ kind, name }) => kinds.add(`${kind} ${name}`));
    this.noteStatistics(kinds);
    const apart: PartialAggregate[] = [];
    yield inSlices(aggregates, (aggregate) => apart.push(this.withOwnName(aggregate, kinds)));
    const merged = yield* mergeNoting(apart, (each) => `${each.kind} ${this.nameOf(each)}`, this.warnings);
    return [...merged.values()];
  }

  /** Once it has met a rival, a metric keeps its kind in its name also while the rival is silent. */
  private withOwnName(aggregate: PartialAggregate, kinds: Set<string>): PartialAggregate {
    const { kind, name } = aggregate;
    const rank = this.rivals.indexOf(kind);
    if (rank <= 0) return aggregate;
    const metric = `${kind} ${name}`;
    const rival = this.rivals.slice(0, rank).find((other) => kinds.has(`${other} ${name}`));
    if (!rival && !this.keptApart.has(metric)) return aggregate;
    if (this.keptApart.size < MAX_KEPT_APART) this.keptApart.add(metric);
    this.warnings.say('kinds', `${name} is of two kinds, so the ${kind} is sent as ${name}.${kind}`);
    return renamed(aggregate, `${name}.${kind}`);
  }

  private noteStatistics(kinds: Set<string>): void {
    for (const metric of kinds) {
      const name = metric.slice(metric.indexOf(' ') + 1);
      const stem = name.replace(STATISTIC, '');
      if (stem === name || metric.startsWith('histogram ') || !kinds.has(`histogram ${stem}`)) continue;
      this.warnings.say(
        'statistic',
        `${name} may be taken for a statistic of the histogram ${stem}. Rename one of them with a View.`,
      );
    }
  }
}

/** `mergeByName`, with a warning for the first series that it merges although they differ. */
export function mergeNoting(
  aggregates: readonly PartialAggregate[],
  nameOf: NameOf,
  warnings: WarnOnce | undefined,
): Task<Map<string, PartialAggregate>> {
  const firsts = new Map<string, PartialAggregate>();
  return mergeByName(aggregates, (aggregate) => {
    const name = nameOf(aggregate);
    const first = firsts.get(name);
    if (!first) firsts.set(name, aggregate);
    else if (warnings && seriesKey(first) !== seriesKey(aggregate))
      warnings.say(
        'merged',
        `${describe(first)} and ${describe(aggregate)} get one name in this protocol, and are merged`,
      );
    return name;
  });
}

function describe(aggregate: PartialAggregate): string {
  return `the ${aggregate.kind} ${flatName(aggregate).slice(0, 200)}${aggregate.unit && ` (${aggregate.unit})`}`;
}
