import { aggregateOf, endMarker, isLevel, type Metric, oneValue } from '../aggregate/aggregate';
import { type Attributes, cleanAttributes, OVERFLOW, type RawAttributes } from '../aggregate/attributes';
import { hasFallen } from '../aggregate/running-totals';
import { ensure } from '../util/maps';
import { DEFAULT_CARDINALITY_LIMIT, type Table, type Taken } from './series-table';

/** The most observations of one instrument in one round, before any View or limit has merged them. */
export const MAX_OBSERVATIONS = 100_000;
/** How many totals that are no longer observed are remembered for each series of the limit, in case they return. */
const IDLE_TOTALS_A_SERIES = 5;

const OVERFLOW_KEY = JSON.stringify(OVERFLOW);

/** The observations that a View or the limit has merged into one series. */
interface Merged {
  attributes: Attributes;
  sum: number;
  count: number;
}

/** The series of one observable instrument. Those that are not observed in a round end, and free their place. */
export class ObservedTable implements Table {
  private rejected = 0;
  /** This round's, by what the callback called them, with the attributes that the View has left. */
  private observed = new Map<string, { value: number; attributes: Attributes }>();
  /** A counter's totals as they were last observed, the least recent first. */
  private readonly totals = new Map<string, number>();
  /** The series of the last round. */
  private live = new Map<string, Merged>();
  private windowStart = Date.now();

  constructor(
    readonly metric: Metric,
    private readonly limit = DEFAULT_CARDINALITY_LIMIT,
  ) {}

  /** Of two values from one `source` within a round, the later counts. */
  observe(source: string, value: number, attributes: RawAttributes): void {
    const isValid = Number.isFinite(value) && (value >= 0 || isLevel(this.metric));
    const hasRoom = this.observed.size < MAX_OBSERVATIONS || this.observed.has(source);
    if (isValid && hasRoom)
      this.observed.set(source, { value, attributes: cleanAttributes({ ...attributes }) });
    else this.rejected++;
  }

  *collect(end: number): Generator<Taken> {
    const { metric, live: before } = this;
    const start = Math.min(this.windowStart, end);
    this.windowStart = end;
    this.live = this.withinLimit(this.takeRound());
    for (const { attributes, sum, count } of this.live.values()) {
      if (!Number.isFinite(sum)) {
        this.rejected += count;
        continue;
      }
      const aggregate =
        metric.kind === 'counter'
          ? aggregateOf(metric, attributes, start, end, { sum })
          : aggregateOf(metric, attributes, end, end, oneValue(metric.kind === 'gauge' ? sum / count : sum));
      yield { aggregate, attributes };
    }
    if (!isLevel(metric)) return;
    for (const [key, { attributes }] of before)
      if (!this.live.has(key)) yield { aggregate: endMarker(metric, attributes, end), attributes };
  }

  takeRejected(): number {
    const { rejected } = this;
    this.rejected = 0;
    return rejected;
  }

  /** A counter's increases, or else the levels, added up for each series. */
  private takeRound(): Map<string, Merged> {
    const { observed } = this;
    this.observed = new Map();
    const round = new Map<string, Merged>();
    for (const [source, { value, attributes }] of observed) {
      const series = ensure(round, JSON.stringify(attributes), () => ({ attributes, sum: 0, count: 0 }));
      series.sum += this.metric.kind === 'counter' ? this.increase(source, value) : value;
      series.count++;
    }
    for (const source of this.totals.keys()) {
      if (this.totals.size <= observed.size + this.limit * IDLE_TOTALS_A_SERIES) break;
      this.totals.delete(source);
    }
    return round;
  }

  /** A total that has gone down was reset, and counts whole. */
  private increase(source: string, total: number): number {
    const before = this.totals.get(source) ?? 0;
    this.totals.delete(source);
    this.totals.set(source, total);
    return hasFallen(total, before) ? total : Math.max(0, total - before);
  }

  /** Series that had a place keep it, in whatever order the callback names them. */
  private withinLimit(round: Map<string, Merged>): Map<string, Merged> {
    if (round.size < this.limit) return round;
    const overflow = round.get(OVERFLOW_KEY) ?? { attributes: OVERFLOW, sum: 0, count: 0 };
    round.delete(OVERFLOW_KEY);
    let free = this.limit - 1 - [...this.live.keys()].filter((key) => round.has(key)).length;
    for (const [key, series] of round) {
      if (this.live.has(key) || free-- > 0) continue;
      overflow.sum += series.sum;
      overflow.count += series.count;
      round.delete(key);
    }
    return overflow.count > 0 ? round.set(OVERFLOW_KEY, overflow) : round;
  }
}
