// `increase()` needs two samples, so it misses the values that a series has in its first one.
import { hashText } from '../../util/text';
import { type Reading, type Series, zeroOf } from './series';

const MAX_REMEMBERED = 50_000;

/**
 * Shows a total at zero in its first scrape. It does so for every new total if asked to, and always for one that
 * returns after it was idle. Otherwise a counter of rare errors would never be seen to rise.
 */
export class Zeros {
  /** Hashes of the totals that have ended, oldest first. */
  private readonly ended = new Set<number>();

  constructor(private readonly isForAll: boolean) {}

  noteIdle(series: Series): void {
    if (this.isForAll || series.family.type === 'gauge') return;
    this.ended.add(hashOf(series));
    if (this.ended.size > MAX_REMEMBERED) this.ended.delete(this.ended.values().next().value as number);
  }

  read(series: Series): Reading {
    if (!series.isNew) return series;
    series.isNew = false;
    const hasReturned = this.ended.size > 0 && this.ended.delete(hashOf(series));
    return this.isForAll || hasReturned ? zeroOf(series) : series;
  }
}

function hashOf({ family, labelText }: Series): number {
  return hashText(`${family.name} ${labelText}`);
}
