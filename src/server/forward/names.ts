import { isLevel, type PartialAggregate, renamed } from '../../aggregate/aggregate';
import { type Attributes, joinAttributes } from '../../aggregate/attributes';
import type { Published, Summary } from '../../aggregate/statistics';
import type { Sink } from '../../delivery/sink';
import { keyOf } from '../../sinks/statsum/wire';
import { acrossHosts } from '../hosts';
import type { Label } from '../windows';

/** How closed windows look to the sinks. */
export interface Naming {
  windows: readonly Label[];
  rename(aggregate: PartialAggregate, project: string, window: Label): PartialAggregate;
  /** Whether a histogram and a level of one name would get the same names. */
  mixesKinds: boolean;
  /** Whether a series stays apart from one that differs only in its unit. */
  hasUnits: boolean;
  /** For the sinks that were not given these options. */
  defaults: Record<string, unknown>;
}

/** All are gauges, as statsum sent them. */
function statsumStatistics(summary: Summary): Published {
  const { kind, sum, min, max, last, quantiles } = summary;
  return kind === 'counter'
    ? { count: sum }
    : { min, ...quantiles, max, last: isLevel(summary) ? last : undefined };
}

export const NAMINGS = {
  statsum: {
    windows: ['5m', '1h'],
    mixesKinds: true,
    hasUnits: false,
    rename(aggregate, project, window) {
      const key = keyOf(renamed(aggregate, aggregate.name, acrossHosts(aggregate.attributes)));
      return renamed(aggregate, `${project}.${key}.${window}`, {});
    },
    defaults: { statistics: statsumStatistics, quantiles: [0.25, 0.5, 0.75, 0.95, 0.99] },
  },
  // Under one name, hourly windows would count everything a second time.
  otel: {
    windows: ['5m'],
    mixesKinds: false,
    hasUnits: true,
    rename: (aggregate, project) =>
      renamed(aggregate, aggregate.name, joinAttributes(acrossHosts(aggregate.attributes), { project })),
    defaults: {},
  },
} satisfies Record<string, Naming>;

/** For Prometheus. `rate(x[5m])` needs several samples in its range, and labels need the attributes. */
const BY_THE_MINUTE: Naming = {
  ...NAMINGS.otel,
  windows: ['1m'],
  rename: (aggregate, project) =>
    renamed(aggregate, aggregate.name, withProject(acrossHosts(aggregate.attributes), project)),
};

/** As Prometheus does with a label that it needs itself, a series' own `project` becomes `exported_project`. */
export function withProject(attributes: Attributes, project: string): Attributes {
  const own = Object.hasOwn(attributes, 'project') && { exported_project: attributes.project };
  return joinAttributes(attributes, { ...own, project });
}

export function namingFor(sink: Sink, chosen: Naming): Naming {
  return sink.takesMinutes ? BY_THE_MINUTE : chosen;
}
