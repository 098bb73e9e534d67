import * as parse from '../../settings/parsers';
import { type SinkKind, sinkFields, statisticsFields } from '../../settings/sink-fields';
import type { ConsoleSinkOptions } from './sink';

export const kind: SinkKind<ConsoleSinkOptions> = {
  fields: {
    ...sinkFields,
    ...statisticsFields,
    format: { parse: parse.oneOf('table', 'json'), variable: 'FORMAT', fallback: 'table' },
    write: { parse: parse.callback },
  },
  create: (options) => require('./sink').createConsoleSink(options),
};
