import * as parse from '../../settings/parsers';
import type { Variables } from '../../settings/settings';
import { httpEndpoint, httpFields, type SinkKind, sinkFields } from '../../settings/sink-fields';
import type { DattssSinkOptions } from './sink';

const DATTSS_HOSTS = ['DATTSS_SERVER_HOST', 'DATTSS_SERVER_HTTP_HOST'];
const DATTSS_PORTS = ['DATTSS_SERVER_PORT', 'DATTSS_SERVER_HTTP_PORT'];

export function dattssEndpoint(_: string, variables: Variables): string {
  const [host, port] = [DATTSS_HOSTS, DATTSS_PORTS].map((names) =>
    names.map((name) => variables.get(name)).find(Boolean),
  );
  return httpEndpoint(port ? parse.hostAndPort(host?.replace(/\/+$/, '') ?? 'localhost', port) : host);
}

export const kind: SinkKind<DattssSinkOptions> = {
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
  create: (options) => require('./sink').createDattssSink(options),
};
