// `increase()` needs two samples, so it misses the values that a series has in its first one.
import { type Reading, type Series, zeroOf } from '../../sinks/prometheus/series';
import { MINUTE } from '../windows';
import type { Claims } from './claims';

/** An older series has been scraped or has history, and a zero before it would read as a burst. */
const NEW_MILLIS = 10 * MINUTE;

/** Shows a new total at zero in its first scrape. `shown` is in the store, so no other server does so again. */
export function zeroFirst(shown: Claims): (series: Series) => Reading {
  const since = Date.now() - NEW_MILLIS;
  return (series) => {
    const { family, labelText, start } = series;
    if (family.type === 'gauge' || start < since) return series;
    const name = `${family.name} ${labelText}`;
    if (shown.has(name)) return series;
    shown.take([name], 'shown');
    return zeroOf(series);
  };
}
