import type { PartialAggregate } from '../../aggregate/aggregate';
import { hashText } from '../../util/text';

/** Sums are remembered in two generations of at most this many, of which the older is then forgotten. */
const GENERATION = 250_000;
/** A sum that falls by less than this share has only been added up in another order. */
const ROUNDING = 1e-9;

/** Folding adds in another order than a scrape, and a sum that is lower in its last digit would read as a reset. */
export class SteadySums {
  private current = new Map<number, number>();
  private earlier = new Map<number, number>();

  /** The total's sum, or the one that was served last if it is lower only by rounding. */
  steady(project: string, key: string, { sum, min = 0 }: PartialAggregate): number | undefined {
    if (sum === undefined || min < 0) return sum;
    const hash = hashText(`${project} ${key}`);
    const last = this.current.get(hash) ?? this.earlier.get(hash) ?? -Infinity;
    const steady = sum < last && last < sum * (1 + ROUNDING) ? last : sum;
    if (this.current.size >= GENERATION) [this.earlier, this.current] = [this.current, new Map()];
    this.current.set(hash, steady);
    return steady;
  }
}
