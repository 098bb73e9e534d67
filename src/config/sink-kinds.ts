// Each built-in sink: its options, their variables and their defaults. Its code is loaded when it is used.
import type { Sink } from '../delivery/sink';
import type { ConsoleSinkOptions } from '../sinks/console';
import type { DattssSinkOptions } from '../sinks/dattss/sink';
import type { GraphiteSinkOptions } from '../sinks/graphite/sink';
import type { OtlpSinkOptions } from '../sinks/otlp/sink';
import type { SignalfxSinkOptions } from '../sinks/signalfx/sink';
import type { StatsdSinkOptions } from '../sinks/statsd/sink';
import { PROJECT_NAME } from '../sinks/statsum/project';
import type { StatsumSinkOptions } from '../sinks/statsum/sink';
import * as parse from './parsers';
import type { Alias, Field, Fields, Variables } from './settings';
import { httpEndpoint, httpFields, sinkFields, statisticsFields } from './sink-fields';

export interface SinkKind<Options extends object = object> {
  name: string;
  fields: Fields<Options>;
  /** Gets the options with their defaults. Throws if a setting that it needs is missing. */
  create(options: Options): Sink;
}

const projectName = parse.matching(PROJECT_NAME, 'a name of letters, digits, _ and -');

const DATTSS_HOSTS = ['DATTSS_SERVER_HOST', 'DATTSS_SERVER_HTTP_HOST'];
const DATTSS_PORTS = ['DATTSS_SERVER_PORT', 'DATTSS_SERVER_HTTP_PORT'];

export function dattssEndpoint(_: string, variables: Variables): string {
  const [host, port] = [DATTSS_HOSTS, DATTSS_PORTS].map((names) =>
    names.map((name) => variables.get(name)).find(Boolean),
  );
  return httpEndpoint(port ? parse.hostAndPort(host?.replace(/\/+$/, '') ?? 'localhost', port) : host);
}

export const dattss: SinkKind<DattssSinkOptions> = {
  name: 'dattss',
  fields: {
    ...sinkFields,
    ...httpFields,
    endpoint: {
      ...httpFields.endpoint,
      aliases: [{ names: [...DATTSS_HOSTS, ...DATTSS_PORTS], parse: dattssEndpoint }],
    },
    authKey: {
      parse: parse.credential,
      variable: 'TOKEN',
      aliases: [{ names: ['DATTSS_AUTH_KEY'] }],
      fallback: 'DUMMY',
      isRecipient: true,
      isSecret: true,
    },
    process: { parse: parse.text, variable: 'PROCESS', isRecipient: true },
    percentile: {
      parse: parse.numberWhere((share) => share >= 0 && share <= 1, 'a number from 0 to 1'),
      variable: 'PERCENTILE',
      aliases: [{ names: ['DATTSS_PERCENTILE'] }],
      fallback: 0.1,
    },
  },
  create: (options) => require('../sinks/dattss/sink').createDattssSink(options),
};

export const statsum: SinkKind<StatsumSinkOptions> = {
  name: 'statsum',
  fields: {
    ...sinkFields,
    ...httpFields,
    project: { parse: projectName, variable: 'PROJECT', fallback: 'default' },
    secret: { parse: parse.secret, variable: 'SECRET', isSecret: true, group: 'credential' },
    token: { parse: parse.credential, variable: 'TOKEN', isSecret: true, group: 'credential' },
    configurer: { parse: parse.callback, group: 'credential' },
    sampleRatio: { parse: parse.ratio, variable: 'SAMPLE_RATIO' },
  },
  create: (options) => require('../sinks/statsum/sink').createStatsumSink(options),
};

export const signalfx: SinkKind<SignalfxSinkOptions> = {
  name: 'signalfx',
  fields: {
    ...sinkFields,
    ...httpFields,
    ...statisticsFields,
    flushIntervalMillis: { ...sinkFields.flushIntervalMillis, fallback: 20_000 },
    endpoint: { ...httpFields.endpoint, fallback: undefined, group: 'address' },
    realm: {
      parse: parse.matching(/^[a-z\d]+$/i, 'a realm such as us0'),
      variable: 'REALM',
      isAddress: true,
      group: 'address',
    },
    token: {
      parse: parse.credential,
      variable: 'TOKEN',
      aliases: [{ names: ['SIGNALFX_TOKEN'] }],
      isRecipient: true,
      isSecret: true,
    },
    dimensions: { parse: parse.pairs, variable: 'DIMENSIONS', isRecipient: true },
  },
  create: (options) => require('../sinks/signalfx/sink').createSignalfxSink(options),
};

export const statsd: SinkKind<StatsdSinkOptions> = {
  name: 'statsd',
  fields: {
    ...sinkFields,
    ...statisticsFields,
    endpoint: { ...httpFields.endpoint, parse: parse.endpointOf('udp'), fallback: 'udp://127.0.0.1:8125' },
    flavor: { parse: parse.oneOf('statsd', 'dogstatsd'), variable: 'FLAVOR', fallback: 'statsd' },
  },
  create: (options) => require('../sinks/statsd/sink').createStatsdSink(options),
};

export const graphite: SinkKind<GraphiteSinkOptions> = {
  name: 'graphite',
  fields: {
    ...sinkFields,
    ...statisticsFields,
    flushIntervalMillis: { ...sinkFields.flushIntervalMillis, fallback: 60_000 },
    endpoint: { ...httpFields.endpoint, parse: parse.endpointOf('tcp'), fallback: 'tcp://localhost:2003' },
    tagged: { parse: parse.flag, variable: 'TAGGED', fallback: false },
  },
  create: (options) => require('../sinks/graphite/sink').createGraphiteSink(options),
};

/** With OTel's own variables for it: the one for metrics, and then the one for all signals. */
function ofOtlp<T>(field: Field<T>, read?: Alias<T>['parse']): Field<T> {
  const names = ['METRICS_', ''].map((signal) => `OTEL_EXPORTER_OTLP_${signal}${field.variable}`);
  return { ...field, aliases: [{ names, parse: read }] };
}

export const otlp: SinkKind<OtlpSinkOptions> = {
  name: 'otlp',
  fields: {
    ...sinkFields,
    timeoutMillis: ofOtlp(sinkFields.timeoutMillis),
    endpoint: ofOtlp({ ...httpFields.endpoint, fallback: 'http://localhost:4318' }, (value, variables) =>
      // OTel has the endpoint for metrics used as it is.
      httpEndpoint(variables.has('OTEL_EXPORTER_OTLP_METRICS_ENDPOINT') ? `${value}#` : value),
    ),
    headers: ofOtlp(httpFields.headers, (value, variables) => ({
      ...parse.headers(variables.get('OTEL_EXPORTER_OTLP_HEADERS') ?? ''),
      ...parse.headers(value),
    })),
    certificate: ofOtlp(httpFields.certificate),
    clientCertificate: ofOtlp(httpFields.clientCertificate),
    clientKey: ofOtlp(httpFields.clientKey),
    compression: ofOtlp({ parse: parse.oneOf('gzip', 'none'), variable: 'COMPRESSION', fallback: 'gzip' }),
    temporality: ofOtlp(
      {
        parse: parse.oneOf('cumulative', 'delta'),
        variable: 'TEMPORALITY_PREFERENCE',
        fallback: 'cumulative',
      },
      (value) =>
        parse.oneOf('cumulative', 'delta', 'lowmemory')(value) === 'cumulative' ? 'cumulative' : 'delta',
    ),
    protocol: ofOtlp({ parse: parse.oneOf('http/protobuf'), variable: 'PROTOCOL' }),
  },
  create: (options) => require('../sinks/otlp/sink').createOtlpSink(options),
};

export const consoleKind: SinkKind<ConsoleSinkOptions> = {
  name: 'console',
  fields: {
    ...sinkFields,
    ...statisticsFields,
    format: { parse: parse.oneOf('table', 'json'), variable: 'FORMAT', fallback: 'table' },
    write: { parse: parse.callback },
  },
  create: (options) => require('../sinks/console').createConsoleSink(options),
};

export const SINK_KINDS: SinkKind[] = [statsum, dattss, signalfx, statsd, graphite, otlp, consoleKind];
