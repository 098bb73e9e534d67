// The routes that answer with merged entries.
import type { Attributes } from '../../aggregate/attributes';
import { INSTANCE, isOfHost } from '../hosts';
import { LIMITS } from '../limits';
import { hasLostInstance, INSTANCE_IS_NOT_KEPT, lostInOverflow, overflowWarning } from '../unkept';
import { MINUTE } from '../windows';
import { TooLarge } from './effort';
import { figuresOf, present } from './present';
import { byKeys, type Entry, Query } from './query';
import { type List, namesSince, projectOf, type Reading } from './reading';
import { selectionOf } from './where';

/** `/api/v1/query`: one metric. */
export async function* queryMetric(reading: Reading): List {
  const { parameters, reader } = reading;
  const metric = { project: projectOf(reading), name: parameters.required('name') };
  const selection = selectionOf(parameters);
  const by = parameters.list('by');
  const detail = by.some(isOfHost) ? 'hosts' : selection.tier;
  const figures = { ...figuresOf(parameters), hasBins: parameters.flag('bins') };
  const kept = byKeys(by);
  const asksForInstance = [...by, ...selection.keys].includes(INSTANCE);
  const query = new Query(reader, {
    metric,
    detail,
    range: parameters.range(detail),
    selection,
    groupOf(series) {
      const lost = lostInOverflow(series.attributes, by);
      if (lost) parameters.warn(overflowWarning(lost));
      if (asksForInstance && hasLostInstance(series)) parameters.warn(INSTANCE_IS_NOT_KEPT);
      return kept(series.attributes);
    },
    combination: parameters.combination(),
    // Hosts are stored by a hash, so their own order would mean nothing.
    keepsOrder: detail === 'merged',
  });
  const entries = await entriesOf(query);
  if (entries.length === 0 && selection.keys.includes(INSTANCE)) parameters.warn(INSTANCE_IS_NOT_KEPT);
  for (const entry of entries) yield present(entry, figures);
  return undefined;
}

/** `/api/v1/metrics`: every metric, each merged whole. */
export async function* listMetrics(reading: Reading): List {
  const { parameters, reader } = reading;
  const project = projectOf(reading);
  const selection = selectionOf(parameters);
  const detail = selection.tier;
  const range = { ...parameters.range(detail, 5 * MINUTE), step: undefined };
  const [figures, combination] = [figuresOf(parameters), parameters.combination()];
  const services = parameters.flag('services') ? new Set<string>() : undefined;
  const none = {};
  const groupOf = ({ attributes }: { attributes: Attributes }): Attributes => {
    if (services && services.size <= LIMITS.queryEntries)
      services.add(String(attributes['service.name'] ?? ''));
    return none;
  };

  let count = 0;
  const queries = reader.ahead(await namesSince(reading, project, range.from), (name) => {
    const query = new Query(reader, {
      metric: { project, name },
      detail,
      range,
      selection,
      groupOf,
      combination,
    });
    query.scan.ahead();
    return query;
  });
  for await (const query of queries) {
    reader.effort.held = { heap: 0, bins: 0 };
    try {
      for (const entry of await entriesOf(query))
        if (++count <= LIMITS.queryEntries) yield present(entry, figures);
    } catch (error) {
      if (!(error instanceof TooLarge)) throw error;
      parameters.warn(`${query.question.metric.name} is left out. ${error.message}`);
    }
    if (count > LIMITS.queryEntries) break;
  }
  return {
    truncated: Math.max(count, services?.size ?? 0) > LIMITS.queryEntries,
    services: services && [...services].sort().slice(0, LIMITS.queryEntries),
  };
}

async function entriesOf(query: Query): Promise<Entry[]> {
  const entries: Entry[] = [];
  await query.each((entry) => entries.push(entry));
  return entries;
}
