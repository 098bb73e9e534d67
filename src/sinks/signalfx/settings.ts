import * as parse from '../../settings/parsers';
import { httpFields, type SinkKind, sinkFields, statisticsFields } from '../../settings/sink-fields';
import type { SignalfxSinkOptions } from './sink';

export const kind: SinkKind<SignalfxSinkOptions> = {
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
  create: (options) => require('./sink').createSignalfxSink(options),
};
