import { setImmediate } from 'node:timers/promises';
import { seriesKey } from '../../aggregate/aggregate';
import type { Attributes } from '../../aggregate/attributes';
import { isOfHost } from '../hosts';
import type { Access } from '../http/access';
import { Refusal } from '../http/refusal';
import { type Answer, type Call, json, type Route } from '../http/route';
import { LIMITS } from '../limits';
import type { Store } from '../store/store';
import { DAY, MINUTE, type Retention } from '../windows';
import { invalid, listParameter, quantilesOf, rangeOf } from './parameters';
import { byKeys, merged, present } from './query';
import type { RangeReader } from './range';

const NAMES_AT_ONCE = 16;

/** Holds a route that reads to the limit on queries at once. */
export function readingRoutes(): (path: string, handle: (call: Call) => Promise<Answer>) => Route {
  let running = 0;
  return (path, handle) => ({
    name: path.slice(path.lastIndexOf('/') + 1),
    method: 'GET',
    path,
    async handle(call) {
      if (running >= LIMITS.queriesAtOnce) throw new Refusal(503, 'Busy', 'Too many queries are running');
      running++;
      return handle(call).finally(() => running--);
    },
  });
}

/** Reads metrics a few at a time, until `limit` items are found. */
export async function gather<Item>(
  names: readonly string[],
  read: (name: string) => Promise<Item[]>,
  limit: number = LIMITS.queryEntries,
): Promise<{ items: Item[]; truncated: boolean }> {
  const items: Item[] = [];
  for (let at = 0; at < names.length && items.length <= limit; at += NAMES_AT_ONCE) {
    for (const found of await Promise.all(names.slice(at, at + NAMES_AT_ONCE).map(read))) {
      for (const item of found) items.push(item);
    }
    await setImmediate();
  }
  return { items: items.slice(0, limit), truncated: items.length > limit };
}

export function apiRoutes(
  store: Store,
  reader: RangeReader,
  access: Access,
  retention: Retention,
  reading: ReturnType<typeof readingRoutes>,
): Route[] {
  const route = (
    name: string,
    answer: (project: string, parameters: URLSearchParams) => Promise<object>,
  ): Route =>
    reading(`/api/v1/${name}`, async ({ request, url: { searchParams } }) =>
      json(
        await answer(access.project(request, 'read', searchParams.get('project') || undefined), searchParams),
      ),
    );

  return [
    route('query', async (project, parameters) => {
      const name = parameters.get('name');
      if (!name) throw invalid('name is missing');
      const [range, quantiles] = [rangeOf(parameters, retention), quantilesOf(parameters)];
      const by = listParameter(parameters, 'by');
      const entries = await merged(
        reader,
        { project, name },
        by.some(isOfHost) ? 'hosts' : 'merged',
        range,
        byKeys(by),
      );
      return { series: entries.map((entry) => present(entry, quantiles, parameters.get('bins') === 'true')) };
    }),

    route('metrics', async (project, parameters) => {
      const range = { ...rangeOf(parameters, retention, 5 * MINUTE), step: undefined };
      const quantiles = quantilesOf(parameters);
      const services = new Set<string>();
      const withoutAttributes = byKeys([]);
      const noteService = (attributes: Attributes): Attributes => {
        if (services.size <= LIMITS.queryEntries) services.add(String(attributes['service.name'] ?? ''));
        return withoutAttributes(attributes);
      };
      const { items, truncated } = await gather(await store.names(project, range.from), async (name) => {
        const entries = await merged(reader, { project, name }, 'merged', range, noteService);
        return entries.map((entry) => present(entry, quantiles));
      });
      if (parameters.get('services') !== 'true') return { metrics: items, truncated };
      return {
        metrics: items,
        truncated: truncated || services.size > LIMITS.queryEntries,
        services: [...services].sort().slice(0, LIMITS.queryEntries),
      };
    }),

    route('series', async (project, parameters) => {
      const range = { ...rangeOf(parameters, retention), step: undefined };
      const only = parameters.get('name');
      const { items, truncated } = await gather(
        only ? [only] : await store.names(project, range.from),
        async (name) => {
          const series = new Map<string, object>();
          await reader.read({ project, name }, 'hosts', range, (aggregate) => {
            const { unit, kind, attributes } = aggregate;
            if (series.size <= LIMITS.queryEntries)
              series.set(seriesKey(aggregate), { name, unit, kind, attributes });
          });
          return [...series.values()];
        },
      );
      return { series: items, truncated };
    }),

    route('processes', async (project, parameters) => {
      const found = await store.processes(project, rangeOf(parameters, retention, DAY).from);
      const processes = found
        .sort((a, b) => b.lastSeen - a.lastSeen)
        .slice(0, LIMITS.queryEntries)
        .map(({ startedAt, ...process }) => ({
          ...process,
          uptime: startedAt ? process.lastSeen - startedAt : undefined,
        }));
      return { processes, truncated: found.length > processes.length, now: Date.now() };
    }),

    reading('/api/v1/projects', async ({ request }) => {
      const granted = access.grant(request, 'read');
      const known = (await store.projects()).filter(
        (project) => granted === undefined || project === granted,
      );
      return json({ projects: granted ? [granted] : known, empty: known.length === 0, now: Date.now() });
    }),
  ];
}
