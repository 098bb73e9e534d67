import { httpFields, type SinkKind, sinkFields } from '../../settings/sink-fields';
import { prometheusFields } from '../prometheus/fields';
import type { RemoteWriteSinkOptions } from './sink';

export const kind: SinkKind<RemoteWriteSinkOptions> = {
  fields: {
    ...sinkFields,
    ...httpFields,
    ...prometheusFields,
    endpoint: { ...httpFields.endpoint, fallback: 'http://localhost:9090' },
    unitSuffixes: { ...prometheusFields.unitSuffixes, fallback: true },
  },
  create: (options) => require('./sink').createRemoteWriteSink(options),
};
