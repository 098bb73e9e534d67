// The routes that say what there is: names, series, processes and projects.
import { seriesKey } from '../../aggregate/aggregate';
import { INSTANCE } from '../hosts';
import { LIMITS } from '../limits';
import type { Process } from '../store/store';
import { DAY, MINUTE } from '../windows';
import { bytesOfSeries } from './memory';
import { type List, namesSince, projectOf, type Reading } from './reading';
import { selectionOf } from './where';

/** `/api/v1/names`: every metric that has not expired. It reads none of their data. */
export async function* listNames(reading: Reading): List {
  const names = await namesSince(reading, projectOf(reading), 0);
  yield* names.slice(0, LIMITS.queryEntries);
  return { truncated: names.length > LIMITS.queryEntries };
}

/** `/api/v1/series`: names and attributes, hosts included. */
export async function* listSeries(reading: Reading): List {
  const { parameters, reader } = reading;
  const { effort } = reader;
  const project = projectOf(reading);
  const selection = selectionOf(parameters);
  const range = { ...parameters.range('hosts'), step: undefined };
  const only = parameters.get('name');
  const names = only ? [only] : await namesSince(reading, project, range.from);

  let room: number = LIMITS.queryEntries;
  for await (const scan of reader.ahead(names, (name) =>
    reader.range({ project, name }, 'hosts', range, selection).ahead(),
  )) {
    const found = new Map<string, object>();
    let truncated = false;
    effort.held = { heap: 0, bins: 0 };
    await scan.each((aggregate) => {
      const { name, unit, kind, attributes } = aggregate;
      if (truncated) return;
      const key = seriesKey(aggregate);
      if (found.has(key)) return;
      truncated = found.size >= room || effort.isOverLimit;
      if (truncated) return;
      found.set(key, { name, unit, kind, attributes });
      effort.held.heap += bytesOfSeries(key, aggregate);
    });
    yield* found.values();
    if (truncated) return { truncated };
    room -= found.size;
  }
  return { truncated: false };
}

/** `/api/v1/processes`: those that were heard last come first. */
export async function* listProcesses(reading: Reading): List {
  const { parameters, store, retention, reader } = reading;
  const project = projectOf(reading);
  const { matches } = selectionOf(parameters);
  const since = Math.max(parameters.range('merged', DAY).from, Date.now() - retention['5m']);
  const found: Process[] = [];
  await reader.effort.each(await store.processes(project, since), (process) => {
    const named = [
      ['service.name', process.name],
      ['host.name', process.host],
      [INSTANCE, process.instance],
    ];
    if (matches(Object.fromEntries(named.filter(([, value]) => value !== '')))) found.push(process);
  });
  const latest = found.sort((a, b) => b.lastSeen - a.lastSeen).slice(0, LIMITS.queryEntries);
  for (const { startedAt, ...process } of latest)
    yield { ...process, uptime: startedAt ? process.lastSeen - startedAt : undefined };
  return { truncated: found.length > latest.length, now: Date.now() };
}

/** `/api/v1/projects`: those of which something has not expired. */
export class ProjectList {
  /** When each was last found to have data. The dashboard asks often, and finding out lists all of its names. */
  private foundAt = new Map<string, number>();

  async *list(reading: Reading): List {
    const granted = reading.access.grant(reading.request, 'read');
    const stored = await reading.store.projects();
    this.foundAt = new Map([...this.foundAt].filter(([, at]) => Math.abs(Date.now() - at) < MINUTE));
    const known: string[] = [];
    for (const project of stored) {
      if ((granted ?? project) === project && (await this.hasData(reading, project))) known.push(project);
    }
    yield* granted ? [granted] : known;
    return { empty: known.length === 0, now: Date.now() };
  }

  private async hasData(reading: Reading, project: string): Promise<boolean> {
    if (this.foundAt.has(project)) return true;
    await reading.reader.effort.pause();
    const now = Date.now();
    const hasData =
      (await namesSince(reading, project, 0)).length > 0 ||
      (await reading.store.processes(project, now - reading.retention['5m'])).length > 0;
    if (hasData) this.foundAt.set(project, now);
    return hasData;
  }
}
