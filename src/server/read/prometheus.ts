import { isLevel, type PartialAggregate } from '../../aggregate/aggregate';
import { ensure } from '../../util/maps';
import { hashText } from '../../util/text';
import type { MetricId } from '../store/store';
import { DAY } from '../windows';
import { Claims } from './claims';
import {
  Exposition,
  type FamilyType,
  headerOf,
  labelsOf,
  linesOf,
  type Sample,
  stemOf,
  usualName,
} from './exposition';
import { byFamily, groupsOf, type IsWanted } from './families';
import { invalid } from './parameters';
import type { Reading } from './reading';
import { ScrapedMetric, type ScrapeOptions, type Series } from './scraped';
import { selectionOf } from './where';

/** `GET /metrics`: every series merged over its hosts, and the server's own metrics. */
export class Scraper {
  constructor(private readonly addOwn: (exposition: Exposition) => Promise<void>) {}

  async *scrape(reading: Reading): AsyncGenerator<string, void> {
    const { request, parameters, access, store, reader, retention } = reading;
    const named = parameters.get('project');
    const only = named ? access.project(request, 'read', named) : access.grant(request, 'read');
    const options: ScrapeOptions = {
      selection: selectionOf(parameters),
      quantiles: parameters.quantiles(),
      combination: parameters.combination(),
      since: Date.now() - Math.min(DAY, retention['1h']),
    };
    if (options.selection.tier === 'hosts')
      throw invalid('/metrics is merged over all hosts: ask /api/v1/query about a host');
    for (const warning of parameters.warnings()) yield `# warning: ${warning}\n`;

    const own = new Exposition();
    await this.addOwn(own);
    const projects = (await store.projects()).filter((project) => (only ?? project) === project);
    const groups = await groupsOf(reading, projects, options.since, stemOf);
    if (groups.length > 0) {
      const claims = new Claims(store, only ?? '*', reader.effort);
      await claims.load();
      const writer = new FamilyWriter(own, claims, options.quantiles);
      const open = (id: MetricId): ScrapedMetric => new ScrapedMetric(reader, id, options);
      yield* byFamily(reader, groups, open, (metrics, isWanted) => writer.family(metrics, isWanted));
      // Before the answer ends, so that no name is seen that is not kept. A store that takes no writes is
      // reported by /healthz, and must not stop the scrapes that would show it.
      await claims.save().catch(() => {});
    }
    for (const { text } of own.families.values()) yield text;
  }
}

/** DaTtSs and statsum let a counter go down, and Prometheus does not. */
function typeOf(total: PartialAggregate): FamilyType {
  if (total.kind === 'histogram') return 'summary';
  return isLevel(total) || (total.min ?? 0) < 0 ? 'gauge' : 'counter';
}

/** Names and writes the series of one scrape. */
class FamilyWriter {
  private readonly ownTypes: Map<string, FamilyType>;

  constructor(
    private readonly own: Exposition,
    private readonly claims: Claims,
    private readonly quantiles: readonly number[],
  ) {
    this.ownTypes = new Map(Array.from(own.families, ([name, { type }]) => [name, type]));
  }

  async *family(
    metrics: AsyncIterable<ScrapedMetric> | Iterable<ScrapedMetric>,
    isWanted: IsWanted,
  ): AsyncGenerator<string, void> {
    let hasBegun = false;
    for await (const metric of metrics) {
      const { id } = metric;
      const families = new Map<FamilyType, string>();
      for await (const share of metric.shares()) {
        for (const series of share) {
          const type = typeOf(series.total);
          const family = ensure(families, type, () => this.familyName(type, usualName(type, id.name)));
          // Even an empty text lets others have their turn.
          if (!isWanted(family, id)) {
            yield '';
            continue;
          }
          if (!hasBegun) yield this.header(family, type, series.total);
          hasBegun = true;
          yield linesOf(family, this.labels(family, id, series), this.samples(series));
        }
      }
    }
  }

  /** A family whose usual name is another's gets its type added. A summary `a` needs `a_sum` and `a_count` too. */
  private familyName(type: FamilyType, usual: string): string {
    for (let family = usual; ; family += `_${type}`) {
      const names = type === 'summary' ? [family, `${family}_sum`, `${family}_count`] : [family];
      const isServers = names.some((name) => (this.ownTypes.get(name) ?? type) !== type);
      if (!isServers && this.claims.take(names, `${type} ${usual}`)) return family;
    }
  }

  /** Another server's metrics may have been sent here, and then share their families with our own. */
  private header(family: string, type: FamilyType, { name, description }: PartialAggregate): string {
    const own = this.own.families.get(family);
    this.own.families.delete(family);
    return own?.text ?? headerOf(family, type, description?.trim() || `The metric ${name}.`);
  }

  /** A series whose labels are another's gets one more. */
  private labels(family: string, { project }: MetricId, { key, total }: Series): string {
    const labels = labelsOf({ project, unit: total.unit }, total.attributes);
    if (this.claims.take([`${family}{${labels}}`], key)) return labels;
    return `${labels},distinct="${hashText(key).toString(36)}"`;
  }

  private samples({ total, recent }: Series): Sample[] {
    if (isLevel(total)) return [['', total.last]];
    const { sum } = total;
    if (total.kind === 'counter') return [['', sum ?? 0]];
    const ranked = this.quantiles.map((q, at): Sample => ['', recent?.quantiles?.[at], `quantile="${q}"`]);
    // While values come without a sum, it would stand still as the count rises, and so give a wrong mean.
    return [...ranked, ['_sum', recent?.hasSum === false ? undefined : sum], ['_count', total.count]];
  }
}
