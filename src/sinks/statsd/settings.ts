import * as parse from '../../settings/parsers';
import { httpFields, type SinkKind, sinkFields, statisticsFields } from '../../settings/sink-fields';
import type { StatsdSinkOptions } from './sink';

export const kind: SinkKind<StatsdSinkOptions> = {
  fields: {
    ...sinkFields,
    ...statisticsFields,
    endpoint: { ...httpFields.endpoint, parse: parse.endpointOf('udp'), fallback: 'udp://127.0.0.1:8125' },
    flavor: { parse: parse.oneOf('statsd', 'dogstatsd'), variable: 'FLAVOR', fallback: 'statsd' },
  },
  create: (options) => require('./sink').createStatsdSink(options),
};
