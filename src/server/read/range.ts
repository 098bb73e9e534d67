import type { PartialAggregate } from '../../aggregate/aggregate';
import type { Sieve } from '../../encoding/codec';
import { LIMITS } from '../limits';
import { shardOf } from '../store/pieces';
import { type MetricId, SHARDS, type Store, type Stored, type Tier } from '../store/store';
import type { Unpacker } from '../store/stored';
import { cover, floorTo, HOUR, keptSince, type Retention, type Span, TOTAL } from '../windows';
import { type Effort, TooLarge } from './effort';

/** What is read from the store in one step, and held in memory. */
const BYTES_A_READ = 2 * 1024 * 1024;
/** Of many metrics, this many are asked for together, so that small ones share the trips to the store. */
const METRICS_AHEAD = 16;
const BYTES_AHEAD = 128 * 1024;

/** A range on whole windows, and the length of its steps if it has any. */
export interface Range {
  from: number;
  to: number;
  step?: number;
}

/** Whether series come merged over their hosts, which costs the same for any number of them, or each by itself. */
export type Detail = 'merged' | 'hosts';

export interface Retentions {
  retention: Retention;
  hostRetention: Retention;
}

/** Stored aggregates that can be visited, more than once if need be. */
export interface Scan {
  /** Starts to fetch them, if they are few. */
  ahead(): Scan;
  each(visit: (aggregate: PartialAggregate) => void): Promise<void>;
}

/** Windows, and the tiers that are read there. */
interface Stretch {
  tiers: Tier[];
  spans: Span[];
  /** Without it, all shards. */
  shard?: number;
}

/** Reads metrics for one query, folded or not, in parts of bounded size. */
export class RangeReader {
  constructor(
    private readonly store: Store,
    private readonly unpacker: Unpacker,
    private readonly retentions: Retentions,
    readonly effort: Effort,
  ) {}

  /** Every aggregate that ends within the range, and that the sieve lets through. */
  range(
    metric: MetricId,
    detail: Detail,
    { from, to, step }: Range,
    sieve?: Sieve & { host?: string },
  ): Scan {
    // What is past its time is not shown, although it is removed only once the clock can be trusted.
    const now = Date.now();
    const start = Math.max(from, keptSince('1h', this.retentions.retention, now));
    const hostsSince = detail === 'hosts' ? keptSince('1h', this.retentions.hostRetention, now) : start;
    const withDetail = cover(Math.max(start, hostsSince), to, step);
    const stretches: Stretch[] =
      detail === 'hosts' && sieve?.host !== undefined
        ? [
            { tiers: ['plain'], spans: cover(start, to, step) },
            { tiers: ['hosts'], spans: withDetail, shard: shardOf(metric.name, sieve.host) },
          ]
        : [
            { tiers: ['plain'], spans: cover(start, Math.min(hostsSince, to), step) },
            { tiers: ['plain', detail], spans: withDetail },
          ];
    return this.scan(
      metric,
      stretches.filter(({ spans }) => spans.length > 0),
      sieve,
    );
  }

  /** The running totals of each lane, and then what is still to be added to them, in order. */
  totals(metric: MetricId): Scan {
    return this.scan(metric, [
      { tiers: ['plain', 'merged'], spans: [{ resolution: TOTAL, from: 0, to: 1 }] },
    ]);
  }

  /** Gives what `begin` makes of each item, having begun the next few as well. */
  async *ahead<Item, Begun>(items: readonly Item[], begin: (item: Item) => Begun): AsyncGenerator<Begun> {
    for (let at = 0; at < items.length; at += METRICS_AHEAD) {
      const begun: Begun[] = [];
      await this.effort.each(items.slice(at, at + METRICS_AHEAD), (item) => begun.push(begin(item)));
      yield* begun;
    }
  }

  private scan(metric: MetricId, stretches: Stretch[], sieve?: Sieve): Scan {
    let early: Promise<Stored | undefined> | undefined;
    const scan: Scan = {
      ahead: () => {
        // If it fails, so will the read that takes its place.
        if (stretches.length === 1)
          early = this.store.read(metric, { ...stretches[0], maxBytes: BYTES_AHEAD }).catch(() => undefined);
        return scan;
      },
      each: async (visit) => {
        const whole = await early;
        if (whole) return this.visitPart(metric, whole, stretches[0].spans, sieve, visit);
        let bytes = 0;
        for (const stretch of stretches) {
          for await (const [stored, spans] of this.parts(metric, stretch, stretch.shard)) {
            bytes += stored.rows.reduce((sum, row) => sum + row.length, 0);
            if (bytes > LIMITS.queryBytes) throw readsTooMuch(stretch);
            await this.visitPart(metric, stored, spans, sieve, visit);
          }
        }
      },
    };
    return scan;
  }

  private visitPart(
    metric: MetricId,
    { rows, pieces }: Stored,
    spans: Span[],
    sieve: Sieve | undefined,
    visit: (aggregate: PartialAggregate) => void,
  ): Promise<void> {
    const [{ resolution, from }, { to }] = [spans[0], spans[spans.length - 1]];
    const aggregates = this.unpacker.unpack(metric, [...rows, ...pieces], undefined, sieve);
    return this.effort.each(aggregates, (aggregate) => {
      if (sieve && !sieve.matches(aggregate.attributes)) return;
      if (resolution === TOTAL || (aggregate.end > from && aggregate.end <= to)) visit(aggregate);
    });
  }

  /**
   * Each part has the rows of its spans and all of its shards' pieces as they were at one instant. Folding moves
   * nothing to another shard or another time, so it may go on between parts.
   */
  private async *parts(
    metric: MetricId,
    { tiers, spans }: Stretch,
    shard?: number,
  ): AsyncGenerator<[Stored, Span[]]> {
    const halves = shard === undefined ? undefined : halve(spans);
    const maxBytes = shard === undefined || halves ? BYTES_A_READ : Infinity;
    await this.effort.pause();
    const stored = await this.store.read(metric, { tiers, spans, shard, maxBytes });
    if (stored) yield [stored, spans];
    else if (halves) for (const half of halves) yield* this.parts(metric, { tiers, spans: half }, shard);
    else for (let each = 0; each < SHARDS; each++) yield* this.parts(metric, { tiers, spans }, each);
  }
}

/** Undefined for a single window. */
function halve(spans: Span[]): [Span[], Span[]] | undefined {
  if (spans.length > 1) return [spans.slice(0, spans.length >> 1), spans.slice(spans.length >> 1)];
  const [{ resolution, from, to }] = spans;
  if (resolution === TOTAL || to - from <= resolution) return undefined;
  const middle = floorTo((from + to) / 2, resolution);
  return [[{ resolution, from, to: middle }], [{ resolution, from: middle, to }]];
}

/** `where` is not among the advice: it selects from what has been read. */
function readsTooMuch({ tiers, spans }: Stretch): TooLarge {
  const advice = ['use a shorter range'];
  if (spans.some(({ resolution, from, to }) => resolution < HOUR && to - from > HOUR))
    advice.push('use steps of whole hours');
  if (tiers.includes('hosts')) advice.push('do not ask about hosts');
  return new TooLarge(`reads more than ${LIMITS.queryBytes} bytes`, advice.join(', or '));
}
