import * as parse from '../../settings/parsers';
import { httpFields, type SinkKind, sinkFields, statisticsFields } from '../../settings/sink-fields';
import type { StatsdSinkOptions } from './sink';

export const kind: SinkKind<StatsdSinkOptions> = {
  fields: {
    ...sinkFields,
    ...statisticsFields,
    endpoint: { ...httpFields.endpoint, parse: parse.endpointOf('udp'), fallback: undefined },
    flavor: { parse: parse.oneOf('statsd', 'dogstatsd'), variable: 'FLAVOR', fallback: 'statsd' },
    packValues: { parse: parse.flag, variable: 'PACK_VALUES' },
    histogramType: { parse: parse.oneOf('distribution', 'histogram'), variable: 'HISTOGRAM_TYPE' },
  },
  create: (options, variables) => require('./sink').createStatsdSink(options, variables),
};
