import * as parse from '../../settings/parsers';
import type { Alias, Field } from '../../settings/settings';
import { httpEndpoint, httpFields, type SinkKind, sinkFields } from '../../settings/sink-fields';
import type { OtlpSinkOptions } from './sink';

/** With OTel's own variables for it: the one for metrics, and then the one for all signals. */
function ofOtlp<T>(field: Field<T>, read?: Alias<T>['parse']): Field<T> {
  const names = ['METRICS_', ''].map((signal) => `OTEL_EXPORTER_OTLP_${signal}${field.variable}`);
  return { ...field, aliases: [{ names, parse: read }] };
}

export const kind: SinkKind<OtlpSinkOptions> = {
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
    maxPointsPerRequest: { parse: parse.wholeNumber, variable: 'MAX_POINTS_PER_REQUEST', fallback: 200 },
    maxBuckets: {
      parse: parse.numberWhere((n) => Number.isInteger(n) && n >= 8, 'a whole number of at least 8'),
      variable: 'MAX_BUCKETS',
    },
    protocol: ofOtlp({ parse: parse.oneOf('http/protobuf'), variable: 'PROTOCOL' }),
  },
  create: (options) => require('./sink').createOtlpSink(options),
};
