import * as parse from '../../settings/parsers';
import { type SinkKind, sinkFields } from '../../settings/sink-fields';
import { prometheusFields } from './fields';
import type { PrometheusSinkOptions } from './sink';

const MAX_PORTS = 1024;

export const kind: SinkKind<PrometheusSinkOptions> = {
  fields: {
    ...sinkFields,
    ...prometheusFields,
    host: { parse: parse.text, aliases: [{ names: ['OTEL_EXPORTER_PROMETHEUS_HOST'] }], isAddress: true },
    port: {
      parse: parse.port,
      aliases: [{ names: ['OTEL_EXPORTER_PROMETHEUS_PORT'] }],
      isAddress: true,
      fallback: 9464,
    },
    ports: {
      parse: parse.numberWhere(
        (count) => Number.isInteger(count) && count >= 1 && count <= MAX_PORTS,
        `a whole number from 1 to ${MAX_PORTS}`,
      ),
      variable: 'PORTS',
    },
    path: { parse: parse.matching(/^\/[^\s?#]*$/, 'a path such as /metrics'), variable: 'PATH' },
    listen: { parse: parse.flag },
    zeroFirst: { parse: parse.flag, variable: 'ZERO_FIRST' },
    createdSamples: { parse: parse.flag, variable: 'CREATED_SAMPLES' },
  },
  create: (options) => require('./sink').createPrometheusSink(options),
};
