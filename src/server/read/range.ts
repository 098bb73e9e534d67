import type { PartialAggregate } from '../../aggregate/aggregate';
import { inSlices } from '../../util/slices';
import { Refusal } from '../http/refusal';
import { LIMITS } from '../limits';
import { type MetricId, SHARDS, type Store, type Stored, type Tier } from '../store/store';
import type { Unpacker } from '../store/stored';
import { cover, floorTo, keptSince, type Retention, type Span, TOTAL } from '../windows';

/** What is read from the store in one step, and held in memory. */
const BYTES_A_READ = 4 * 1024 * 1024;

/** A range on whole windows, and the length of its steps if it has any. */
export interface Range {
  from: number;
  to: number;
  step?: number;
}

/** Whether series come merged over their hosts, which costs the same for any number of them, or each by itself. */
export type Detail = 'merged' | 'hosts';

export function tooMuch(what: string, advice: string): Refusal {
  return new Refusal(422, 'QueryTooLarge', `The query ${what}: ${advice}`);
}

/** Reads a metric, folded or not, in parts of bounded size. */
export class RangeReader {
  constructor(
    private readonly store: Store,
    private readonly unpacker: Unpacker,
    private readonly retention: Retention,
  ) {}

  /** Visits every aggregate that ends within the range. */
  async read(
    metric: MetricId,
    detail: Detail,
    range: Range,
    visit: (aggregate: PartialAggregate) => void,
  ): Promise<void> {
    // What is past its time is not shown, although it is removed only once the clock can be trusted.
    const oldest = keptSince('1h', this.retention, Date.now());
    const covering = cover(Math.max(range.from, oldest), range.to, range.step);
    let bytes = 0;
    for await (const [{ rows, pieces }, spans] of this.parts(metric, ['plain', detail], covering)) {
      bytes += rows.reduce((sum, row) => sum + row.length, 0);
      if (bytes > LIMITS.queryBytes) {
        const advice =
          detail === 'hosts' ? 'do not ask about hosts, or use a shorter range' : 'use a shorter range';
        throw tooMuch(
          `reads more than ${LIMITS.queryBytes} bytes`,
          advice + (range.step ? ', or steps of whole hours' : ''),
        );
      }
      const [from, to] = [spans[0]?.from ?? 0, spans.at(-1)?.to ?? 0];
      await inSlices(this.unpacker.unpack(metric, [...rows, ...pieces]), (aggregate) => {
        if (aggregate.end > from && aggregate.end <= to) visit(aggregate);
      });
    }
  }

  /** Visits the running totals of each lane, and then what is still to be added to them, in order. */
  async readTotals(metric: MetricId, visit: (aggregate: PartialAggregate) => void): Promise<void> {
    for await (const [{ rows, pieces }] of this.parts(
      metric,
      ['plain', 'merged'],
      [{ resolution: TOTAL, from: 0, to: 1 }],
    ))
      await inSlices(this.unpacker.unpack(metric, [...rows, ...pieces]), visit);
  }

  /**
   * Each part has the rows of its spans and all of its shards' pieces as they were at one instant. Folding moves
   * nothing to another shard or another time, so it may go on between parts.
   */
  private async *parts(
    metric: MetricId,
    tiers: Tier[],
    spans: Span[],
    shard?: number,
  ): AsyncGenerator<[Stored, Span[]]> {
    const halves = shard === undefined ? undefined : halve(spans);
    const maxBytes = shard === undefined || halves ? BYTES_A_READ : Infinity;
    const stored = await this.store.read(metric, { tiers, spans, shard, maxBytes });
    if (stored) yield [stored, spans];
    else if (halves) for (const half of halves) yield* this.parts(metric, tiers, half, shard);
    else for (let each = 0; each < SHARDS; each++) yield* this.parts(metric, tiers, spans, each);
  }
}

/** Undefined for a single window. */
function halve(spans: Span[]): [Span[], Span[]] | undefined {
  if (spans.length > 1) return [spans.slice(0, spans.length >> 1), spans.slice(spans.length >> 1)];
  const [{ resolution, from, to } = { resolution: TOTAL, from: 0, to: 0 }] = spans;
  if (resolution === TOTAL || to - from <= resolution) return undefined;
  const middle = floorTo((from + to) / 2, resolution);
  return [[{ resolution, from, to: middle }], [{ resolution, from: middle, to }]];
}
