// Each built-in sink: its options, their variables and their defaults. Its code is loaded when it is used.
import type { Sink } from '../delivery/sink';
import type { ConsoleSinkOptions } from '../sinks/console';
import type { DattssSinkOptions } from '../sinks/dattss/sink';
import type { StatsumSinkOptions } from '../sinks/statsum/sink';
import * as parse from './parsers';
import type { Fields, Variables } from './settings';
import { httpEndpoint, httpFields, sinkFields, statisticsFields } from './sink-fields';

export interface SinkKind<Options extends object = object> {
  name: string;
  fields: Fields<Options>;
  /** Gets the options with their defaults. Throws if a setting that it needs is missing. */
  create(options: Options): Sink;
}

export const projectName = parse.matching(/^[\w-]{1,128}$/, 'a name of letters, digits, _ and -');

const DATTSS_HOSTS = ['DATTSS_SERVER_HOST', 'DATTSS_SERVER_HTTP_HOST'];
const DATTSS_PORTS = ['DATTSS_SERVER_PORT', 'DATTSS_SERVER_HTTP_PORT'];

function dattssEndpoint(_: string, variables: Variables): string {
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
      isSecret: true,
    },
    process: { parse: parse.text, variable: 'PROCESS' },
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

export const SINK_KINDS: SinkKind[] = [statsum, dattss, consoleKind];
