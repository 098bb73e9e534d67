// The lines of a family must stand together in a scrape, so the metrics that may share one are written together.
import { ensure } from '../../util/maps';
import type { MetricId } from '../store/store';
import { bytesOfKey } from './memory';
import type { RangeReader } from './range';
import { namesSince, type Reading } from './reading';

/** Whether the series that a metric has of a family are to be written now. */
export type IsWanted = (family: string, id: MetricId) => boolean;

/** The metrics that were heard since a time. Only those with the same stem can share a family. */
export async function groupsOf(
  reading: Reading,
  projects: string[],
  since: number,
  stemOf: (name: string) => string,
): Promise<MetricId[][]> {
  const { effort } = reading.reader;
  const byStem = new Map<string, MetricId[]>();
  for (const project of projects) {
    await effort.each(await namesSince(reading, project, since), (name) => {
      ensure(byStem, stemOf(name), () => []).push({ project, name });
      effort.held.heap += 2 * bytesOfKey(name);
    });
  }
  return [...byStem.values()];
}

/** Writes the first family that a group turns out to have. For each other, which is rare, its metrics are read again. */
export async function* byFamily<Opened, Piece>(
  reader: RangeReader,
  groups: MetricId[][],
  open: (id: MetricId) => Opened,
  write: (metrics: AsyncIterable<Opened> | Iterable<Opened>, isWanted: IsWanted) => AsyncIterable<Piece>,
): AsyncGenerator<Piece, void> {
  const metrics = reader.ahead(groups.flat(), open);
  for (const group of groups) {
    const members = new Map<string, Set<MetricId>>();
    let first: string | undefined;
    yield* write(take(metrics, group.length), (family, id) => {
      first ??= family;
      if (family !== first) ensure(members, family, () => new Set()).add(id);
      return family === first;
    });
    for (const [wanted, ids] of members) {
      const again = (function* () {
        for (const id of ids) yield open(id);
      })();
      yield* write(again, (family) => family === wanted);
    }
  }
}

async function* take<Item>(items: AsyncIterator<Item>, count: number): AsyncGenerator<Item> {
  for (let left = count; left > 0; left--) yield (await items.next()).value;
}
