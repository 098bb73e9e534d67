import { negotiate } from '../../sinks/prometheus/format';
import type { Access } from '../http/access';
import { Refusal } from '../http/refusal';
import type { Call, LongAnswer, Route } from '../http/route';
import { LIMITS } from '../limits';
import type { Store } from '../store/store';
import type { Unpacker } from '../store/stored';
import { listAttributes } from './attributes';
import { Effort, Scheduler } from './effort';
import { listMetrics, queryMetric } from './entries';
import type { Exposition } from './exposition';
import { scrapeFleet } from './fleet-scrape';
import { listNames, listProcesses, listSeries, ProjectList } from './lists';
import { Parameters } from './parameters';
import { Scraper } from './prometheus';
import { RangeReader, type Retentions } from './range';
import type { List, Reading } from './reading';
import { findSlow } from './slow';
import { listTrends } from './trends';

export interface ReadParts extends Retentions {
  store: Store;
  unpacker: Unpacker;
  access: Access;
  addOwnMetrics(exposition: Exposition): Promise<void>;
}

type Write = (reading: Reading) => LongAnswer['body'];

/** The routes that read. docs/queries.md describes them. */
export function readRoutes(parts: ReadParts): Route[] {
  const { store, unpacker, access, retention, hostRetention } = parts;
  const scheduler = new Scheduler();
  let running = 0;

  /** A query runs until the last of its answer has been taken. */
  async function* run({ request, url }: Call, write: Write): LongAnswer['body'] {
    if (running >= LIMITS.queriesAtOnce) throw new Refusal(503, 'Busy', 'Too many queries are running');
    const effort = new Effort(scheduler, () => request.socket.destroyed);
    const reader = new RangeReader(store, unpacker, parts, effort);
    const parameters = new Parameters(url.searchParams, parts);
    running++;
    try {
      for await (const text of write({
        request,
        parameters,
        access,
        store,
        reader,
        retention,
        hostRetention,
      })) {
        yield text;
        if (effort.mustPause) await effort.pause();
      }
    } finally {
      running--;
      effort.end();
    }
  }

  const route = (path: string, type: string, write: Write): Route => ({
    name: path.slice(path.lastIndexOf('/') + 1),
    method: 'GET',
    path,
    handle: async (call) => ({ type, body: run(call, write) }),
  });
  const api = (name: string, field: string, list: (reading: Reading) => List): Route =>
    route(`/api/v1/${name}`, 'application/json', (reading) =>
      asJson(field, list(reading), reading.parameters),
    );

  const projects = new ProjectList();
  const scraper = new Scraper(parts.addOwnMetrics);
  return [
    api('query', 'series', queryMetric),
    api('metrics', 'metrics', listMetrics),
    api('names', 'names', listNames),
    api('series', 'series', listSeries),
    api('attributes', 'attributes', listAttributes),
    api('slow', 'series', findSlow),
    api('trends', 'trends', listTrends),
    api('processes', 'processes', listProcesses),
    api('projects', 'projects', (reading) => projects.list(reading)),
    route('/metrics', 'text/plain; version=0.0.4; charset=utf-8', (reading) => scraper.scrape(reading)),
    {
      name: 'prometheus',
      method: 'GET',
      path: '/prometheus',
      async handle(call) {
        const format = negotiate(call.request.headers.accept);
        return { type: format.contentType, body: run(call, (reading) => scrapeFleet(reading, format)) };
      },
    },
  ];
}

/** `{ [field]: [...items], ...others, warnings }`, an item at a time. */
async function* asJson(field: string, list: List, parameters: Parameters): AsyncGenerator<string, void> {
  yield `{"${field}":[`;
  let next = await list.next();
  for (let comma = ''; !next.done; comma = ',', next = await list.next())
    yield comma + JSON.stringify(next.value);
  const warnings = parameters.warnings();
  const others = JSON.stringify({ ...next.value, warnings: warnings.length > 0 ? warnings : undefined });
  yield others === '{}' ? ']}' : `],${others.slice(1)}`;
}
