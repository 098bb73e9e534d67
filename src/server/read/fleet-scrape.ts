// `GET /prometheus`: every series merged over its hosts, with histograms that Prometheus can merge further.
import type { Metric, PartialAggregate } from '../../aggregate/aggregate';
import { boundaryChooser } from '../../sinks/prometheus/boundaries';
import { chunksOf } from '../../sinks/prometheus/chunks';
import { familyOf } from '../../sinks/prometheus/families';
import { prometheusFields } from '../../sinks/prometheus/fields';
import type { Format, WriteOptions } from '../../sinks/prometheus/format';
import { labelsOf, labelText } from '../../sinks/prometheus/labels';
import { familyName, sampleNames, TYPES, unitWords } from '../../sinks/prometheus/names';
import type { PrometheusOptions } from '../../sinks/prometheus/options';
import { type Family, Series } from '../../sinks/prometheus/series';
import { TEXT } from '../../sinks/prometheus/text';
import { ensure } from '../../util/maps';
import { hashText, messageOf } from '../../util/text';
import { withProject } from '../forward/names';
import { isOfHost } from '../hosts';
import type { MetricId } from '../store/store';
import { DAY } from '../windows';
import { Claims } from './claims';
import type { Effort } from './effort';
import { byFamily, groupsOf, type IsWanted } from './families';
import { zeroFirst } from './first-zeros';
import { type FleetOptions, FleetSeries } from './fleet-series';
import { keyMatcher } from './label-names';
import { invalid, type Parameters } from './parameters';
import type { Reading } from './reading';
import { selectionOf } from './where';

const MAX_PATTERNS = 128;

type Chunks = AsyncGenerator<string | Uint8Array, void>;

export async function* scrapeFleet(reading: Reading, format: Format): Chunks {
  const { request, parameters, access, store, reader, retention } = reading;
  const named = parameters.get('project');
  const only = named ? access.project(request, 'read', named) : access.grant(request, 'read');
  const options: FleetOptions = {
    selection: selectionOf(parameters),
    isKept: keptKeys(parameters),
    combination: parameters.combination(),
    since: Date.now() - Math.min(DAY, retention['1h']),
  };
  if (options.selection.tier === 'hosts') throw ofHosts();
  const encoding = encodingOf(parameters);
  const hasZeros = parameters.flag('zeroFirst');
  // The other formats have no comments.
  if (format === TEXT) for (const warning of parameters.warnings()) yield `# warning: ${warning}\n`;

  const projects = (await store.projects()).filter((project) => (only ?? project) === project);
  // A family has the series of one metric name, from any number of projects.
  const groups = await groupsOf(reading, projects, options.since, (name) => name);
  const scope = `prometheus ${encoding.unitSuffixes ? 'with' : 'without'} units ${only ?? '*'}`;
  const claims = new Claims(store, scope, reader.effort);
  await claims.load();
  const shown = hasZeros ? new Claims(store, `zeros of ${scope}`, reader.effort) : undefined;
  await shown?.load();
  const writer = new FleetWriter(
    format,
    { ...encoding, read: shown && zeroFirst(shown) },
    claims,
    reader.effort,
  );
  const open = (id: MetricId): FleetSeries => new FleetSeries(reader, id, options);
  yield* byFamily(reader, groups, open, (metrics, isWanted) => writer.family(metrics, isWanted));
  // Before the answer ends, so that no name is seen that is not kept. A store that takes no writes stops no scrape.
  await claims.save().catch(() => {});
  await shown?.save().catch(() => {});
  yield* format.write(Object.assign([], { get: () => undefined }), {});
}

function ofHosts(): Error {
  return invalid('/prometheus is merged over all hosts: ask /api/v1/query about a host');
}

function keptKeys(parameters: Parameters): (key: string) => boolean {
  const [keep, drop] = [[...parameters.list('keep'), ...parameters.list('by')], parameters.list('drop')];
  if (keep.length + drop.length > MAX_PATTERNS)
    throw invalid(`keep and drop may name at most ${MAX_PATTERNS} attributes`);
  if (keep.some(isOfHost)) throw ofHosts();
  const [isListed, isDropped] = [keyMatcher(keep), keyMatcher(drop)];
  return (key) => (keep.length === 0 || isListed(key)) && !isDropped(key);
}

/** These parameters are the sinks' options of the same names. */
function encodingOf(parameters: Parameters): PrometheusOptions {
  const encoding: PrometheusOptions = { unitSuffixes: true };
  for (const name of ['histograms', 'boundaries', 'maxBuckets', 'unitSuffixes'] as const) {
    const text = parameters.get(name);
    try {
      if (text !== undefined) Reflect.set(encoding, name, prometheusFields[name].parse(text));
    } catch (error) {
      throw invalid(`${name} must be ${messageOf(error)}`);
    }
  }
  return encoding;
}

/** Names and writes the series of one scrape. */
class FleetWriter {
  private readonly boundariesOf: (metric: Metric) => readonly number[];

  constructor(
    private readonly format: Format,
    private readonly encoding: PrometheusOptions & WriteOptions,
    private readonly claims: Claims,
    private readonly effort: Effort,
  ) {
    this.boundariesOf = boundaryChooser(encoding.boundaries);
  }

  async *family(metrics: AsyncIterable<FleetSeries> | Iterable<FleetSeries>, isWanted: IsWanted): Chunks {
    const names = new Map<string, string>();
    let family: Family | undefined;
    let withoutHeaders = false;
    for await (const metric of metrics) {
      for await (const share of metric.shares()) {
        await this.effort.each(share, (aggregate) => {
          const name = ensure(names, `${aggregate.kind} ${aggregate.unit}`, () => this.nameOf(aggregate));
          if (!isWanted(name, metric.id)) return;
          family ??= familyOf(aggregate, name);
          // DaTtSs and statsum let a counter go down, and Prometheus does not. Queries need its name to stay.
          if (!withoutHeaders && aggregate.kind === 'counter' && (aggregate.min ?? 0) < 0)
            Object.assign(family, { type: 'gauge', unitSuffix: undefined });
          this.add(family, aggregate, metric.id.project);
        });
        if (!family?.series.size) continue;
        const part = Object.assign([family], { get: (name: string) => this.claims.has(name) });
        yield* chunksOf(this.format.write(part, { ...this.encoding, withoutHeaders, withoutEnd: true }));
        family.series.clear();
        withoutHeaders = true;
      }
    }
  }

  /** Of metrics that would get one name, the first that was served keeps it. The others get a mark in theirs. */
  private nameOf(metric: Metric): string {
    const type = TYPES[metric.kind];
    // Without suffixes, seconds and milliseconds would meet in one family.
    const owner = `${type} ${this.encoding.unitSuffixes ? '' : unitWords(metric)} ${metric.name}`;
    for (let { name } = metric; ; name += `_${hashText(owner).toString(36)}`) {
      const family = familyName({ ...metric, name }, this.encoding.unitSuffixes ?? true);
      if (this.claims.take(sampleNames(family, type), owner)) return family;
    }
  }

  private add(family: Family, aggregate: PartialAggregate, project: string): void {
    const { kind, unit, attributes } = aggregate;
    const labels = labelsOf(withProject(attributes, project), { kind });
    const boundaries = kind === 'histogram' ? this.boundariesOf(aggregate) : [];
    const keepsSketch = kind === 'histogram' && this.encoding.histograms !== 'classic';
    const open = (): Series => new Series(family, labels, boundaries, unit, keepsSketch);
    ensure(family.series, labelText(labels), open).add(aggregate);
  }
}
