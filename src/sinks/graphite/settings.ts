import * as parse from '../../settings/parsers';
import { httpFields, type SinkKind, sinkFields, statisticsFields } from '../../settings/sink-fields';
import type { GraphiteSinkOptions } from './sink';

export const kind: SinkKind<GraphiteSinkOptions> = {
  fields: {
    ...sinkFields,
    ...statisticsFields,
    flushIntervalMillis: { ...sinkFields.flushIntervalMillis, fallback: 60_000 },
    endpoint: { ...httpFields.endpoint, parse: parse.endpointOf('tcp'), fallback: 'tcp://localhost:2003' },
    tagged: { parse: parse.flag, variable: 'TAGGED', fallback: false },
  },
  create: (options) => require('./sink').createGraphiteSink(options),
};
