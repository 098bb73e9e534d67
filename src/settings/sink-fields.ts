// The options that several sinks share.
import { PRESETS, type Statistics, type StatisticsOptions } from '../aggregate/statistics';
import type { HttpOptions } from '../delivery/http';
import type { Sink, SinkOptions } from '../delivery/sink';
import * as parse from './parsers';
import type { Fields, Variables } from './settings';

/** What the `settings.ts` in a sink's folder exports as `kind`. */
export interface SinkKind<Options extends object = object> {
  /** Its options, with their variables and defaults. */
  fields: Fields<Options>;
  /** Gets the options with their defaults. Throws if a setting that it needs is missing. */
  create(options: Options, variables: Variables): Sink;
}

const patterns = parse.listOf(parse.text);

export const sinkFields: Fields<SinkOptions> = {
  prefix: {
    parse: (value) => (value === '' ? '' : parse.text(value)),
    variable: 'PREFIX',
    isRecipient: true,
  },
  filter: { parse: parse.functionOr<() => boolean, string[]>(patterns), variable: 'FILTER' },
  resourceAttributes: { parse: patterns, variable: 'RESOURCE_ATTRIBUTES' },
  dropAttributes: { parse: patterns, variable: 'DROP_ATTRIBUTES' },
  flushIntervalMillis: {
    parse: parse.millisOrZero,
    variable: 'FLUSH_INTERVAL',
  },
  timeoutMillis: { parse: parse.millis, variable: 'TIMEOUT' },
  atLeastOnce: { parse: parse.flag, variable: 'AT_LEAST_ONCE' },
};

export const httpEndpoint = parse.endpointOf('http', 'https');

export const httpFields: Fields<HttpOptions> = {
  endpoint: { parse: httpEndpoint, variable: 'ENDPOINT', isAddress: true, fallback: 'http://localhost:4319' },
  headers: { parse: parse.headers, variable: 'HEADERS', isSecret: true, isRecipient: true },
  certificate: { parse: parse.pem, variable: 'CERTIFICATE' },
  clientCertificate: { parse: parse.pem, variable: 'CLIENT_CERTIFICATE' },
  clientKey: { parse: parse.pem, variable: 'CLIENT_KEY', isSecret: true },
};

const presets = Object.keys(PRESETS) as (keyof typeof PRESETS)[];

export const statisticsFields: Fields<StatisticsOptions> = {
  quantiles: { parse: parse.listOf(parse.quantile), variable: 'QUANTILES' },
  statistics: {
    parse: parse.functionOr<Statistics, Statistics>(parse.oneOf(...presets)),
    variable: 'STATISTICS',
  },
};
