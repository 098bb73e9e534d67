// The settings that every way to Prometheus shares.
import { MAX_BOUNDARIES } from '../../aggregate/aggregate';
import * as parse from '../../settings/parsers';
import type { Fields } from '../../settings/settings';
import type { PrometheusOptions } from './options';

const numbers = parse.listOf(parse.numberWhere((bound) => !Number.isNaN(bound), 'a number'));

function boundaryList(value: unknown): number[] {
  const list = numbers(value);
  if (list.length > MAX_BOUNDARIES) throw new Error(`a list of at most ${MAX_BOUNDARIES} numbers`);
  return list;
}

/** As text, lists by name are written `db.*=0.001 0.01,upload.size=1e3 1e6`. */
function boundaries(value: unknown): NonNullable<PrometheusOptions['boundaries']> {
  const given = typeof value === 'string' && value.includes('=') ? parse.pairs(value) : value;
  if (typeof given !== 'object' || given === null || Array.isArray(given)) return boundaryList(given);
  return Object.fromEntries(Object.entries(given).map(([name, list]) => [name, boundaryList(list)]));
}

export const prometheusFields: Fields<PrometheusOptions> = {
  histograms: { parse: parse.oneOf('both', 'native', 'classic'), variable: 'HISTOGRAMS' },
  boundaries: { parse: boundaries, variable: 'BOUNDARIES' },
  maxBuckets: { parse: parse.wholeNumber, variable: 'MAX_BUCKETS' },
  unitSuffixes: { parse: parse.flag, variable: 'UNIT_SUFFIXES' },
  withoutScopeInfo: { parse: parse.flag, variable: 'WITHOUT_SCOPE_INFO' },
  withoutTargetInfo: { parse: parse.flag, variable: 'WITHOUT_TARGET_INFO' },
  idleMillis: { parse: parse.millis, variable: 'IDLE_TIMEOUT' },
  maxSeries: { parse: parse.wholeNumber, variable: 'MAX_SERIES' },
};
