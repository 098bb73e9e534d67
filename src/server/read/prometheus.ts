import { isLevel, type PartialAggregate, seriesKey } from '../../aggregate/aggregate';
import { inSlices } from '../../util/slices';
import { hashText } from '../../util/text';
import { RunningTotals } from '../fold/totals';
import { acrossHosts } from '../hosts';
import type { Access } from '../http/access';
import { Refusal } from '../http/refusal';
import type { Answer, Call } from '../http/route';
import { LIMITS } from '../limits';
import type { MetricId, Store } from '../store/store';
import { ceilTo, DAY, floorTo, MINUTE } from '../windows';
import { Exposition, type Sample } from './exposition';
import { quantilesOf } from './parameters';
import { merged } from './query';
import type { RangeReader } from './range';
import { gather } from './routes';

/** Quantiles and levels are those of the last five minutes. */
const RECENT_MILLIS = 5 * MINUTE;

interface Series {
  key: string;
  /** Since the store began, or the recent aggregate for a level. */
  total: PartialAggregate;
  recent?: PartialAggregate;
}

async function seriesOf(reader: RangeReader, metric: MetricId): Promise<Series[]> {
  const now = Date.now();
  const totals = new RunningTotals();
  await reader.readTotals(metric, (aggregate) => totals.add(aggregate));
  const range = { from: floorTo(now - RECENT_MILLIS, MINUTE), to: ceilTo(now, MINUTE) };
  const recent = new Map(
    (await merged(reader, metric, 'merged', range, acrossHosts)).map(({ aggregate }) => [
      seriesKey(aggregate),
      aggregate,
    ]),
  );
  const levels = [...recent].filter(([, aggregate]) => isLevel(aggregate));
  return [...totals.entries(), ...levels]
    .filter(([, { end }]) => end >= now - DAY)
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([key, total]) => ({ key, total, recent: recent.get(key) }));
}

/** `GET /metrics`: every series merged over its hosts, after the server's own metrics. */
export function prometheus(
  store: Store,
  reader: RangeReader,
  access: Access,
  addOwn: (exposition: Exposition) => Promise<void>,
): (call: Call) => Promise<Answer> {
  /** By project: each sum as it was last served. */
  const served = new Map<string, Map<number, number>>();

  async function addProject(
    exposition: Exposition,
    project: string,
    quantiles: readonly number[],
  ): Promise<void> {
    const names = await store.names(project, Date.now() - DAY);
    const { items, truncated } = await gather(
      names,
      (name) => seriesOf(reader, { project, name }),
      LIMITS.scrapedSeries,
    );
    if (truncated)
      throw new Refusal(
        422,
        'QueryTooLarge',
        `The project ${project} has over ${LIMITS.scrapedSeries} series`,
      );
    const [before, sums] = [served.get(project), new Map<number, number>()];
    await inSlices(items, ({ key, total, recent }) => {
      const { name, unit, kind, attributes, count, min = 0 } = total;
      // Folding adds in another order, and a sum that is lower in its last digit would read as a reset.
      const last = before?.get(hashText(key)) ?? -Infinity;
      const sum =
        min >= 0 && (total.sum ?? 0) < last && last < (total.sum ?? 0) * (1 + 1e-9) ? last : (total.sum ?? 0);
      sums.set(hashText(key), sum);
      const add = (type: 'counter' | 'gauge' | 'summary', samples: Sample[]): void =>
        exposition.add(type, name, { project, unit }, attributes, samples, key);
      if (isLevel(total)) add('gauge', [['', total.last]]);
      // DaTtSs and statsum let a counter go down, and Prometheus does not.
      else if (kind === 'counter') add(min < 0 ? 'gauge' : 'counter', [['', sum]]);
      else {
        const ranked = quantiles.map((q): Sample => ['', recent?.sketch?.quantile(q), `quantile="${q}"`]);
        add('summary', [...ranked, ['_sum', sum], ['_count', count]]);
      }
    });
    served.set(project, sums);
  }

  return async ({ request, url: { searchParams } }) => {
    const named = searchParams.get('project');
    const only = named ? access.project(request, 'read', named) : access.grant(request, 'read');
    const exposition = new Exposition();
    await addOwn(exposition);
    const quantiles = [...new Set(quantilesOf(searchParams))];
    for (const project of await store.projects()) {
      if (only === undefined || only === project) await addProject(exposition, project, quantiles);
    }
    return { type: 'text/plain; version=0.0.4; charset=utf-8', body: String(exposition) };
  };
}
