// Stored bytes as aggregates.
import { isLevel, type PartialAggregate, seriesKey } from '../../aggregate/aggregate';
import { NO_SOURCE } from '../../aggregate/batch';
import { mergeInto, standingOf } from '../../aggregate/merge';
import type { KnownAttributes } from '../../encoding/attribute-reader';
import { encodeBatchInSlices, openBatch, type Sieve } from '../../encoding/codec';
import { run } from '../../util/tasks';
import { hashText, messageOf } from '../../util/text';
import { uuidFrom } from '../../util/uuid';
import type { Log } from '../log';
import type { MetricId, Store } from './store';

/** How many damaged pieces and rows are remembered as reported. */
const MAX_KNOWN_DAMAGE = 10_000;

export function pack(aggregates: Iterable<PartialAggregate>): Promise<Uint8Array> {
  return run(encodeBatchInSlices({ source: NO_SOURCE, aggregates }));
}

export const binBytesOf = ({ sketch }: PartialAggregate): number => sketch?.binBytes ?? 0;

/** Merges, and gives how much more memory that takes. Two bins that lie far apart need all those between them. */
export function growthByMerging(into: PartialAggregate, other: PartialAggregate): number {
  const before = binBytesOf(into);
  mergeInto(into, other);
  return binBytesOf(into) - before;
}

/** Reads pieces and rows. What cannot be read is set aside, named in the log and counted, and costs nothing else. */
export class Unpacker {
  private readonly known = new Set<string>();

  constructor(
    private readonly store: Store,
    private readonly log: Log,
  ) {}

  /** One aggregate at a time. Of damaged bytes, it gives those that come before the damage. */
  *unpack(
    metric: MetricId,
    stored: readonly Uint8Array[],
    known?: KnownAttributes,
    sieve?: Sieve,
  ): Generator<PartialAggregate> {
    for (const bytes of stored) {
      try {
        for (const aggregate of openBatch(bytes, known, sieve).aggregates) yield withStandings(aggregate);
      } catch (error) {
        this.setAside(metric, bytes, messageOf(error));
      }
    }
  }

  setAside({ project, name }: MetricId, bytes: Uint8Array, cause: string): void {
    const id = uuidFrom(ArrayBuffer.isView(bytes) ? bytes : String(bytes));
    if (this.known.has(id)) return;
    if (this.known.size >= MAX_KNOWN_DAMAGE) this.known.clear();
    this.known.add(id);
    const message = `stored data of ${name} cannot be read, and is set aside: ${cause}`;
    this.log.problem('error', `damage ${project} ${name}`, message, { project, metric: name, id });
    this.store.setAside(id, { project, name }, Buffer.from(bytes ?? '')).catch(() => this.known.delete(id));
  }
}

/** Version 1 kept each process's level as a series of its own, and no lifetime. */
function withStandings(aggregate: PartialAggregate): PartialAggregate {
  if (isLevel(aggregate))
    aggregate.standings ??= new Map([[hashText(seriesKey(aggregate)), standingOf(aggregate, undefined)]]);
  return aggregate;
}
