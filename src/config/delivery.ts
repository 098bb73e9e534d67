// The settings of everything that has sinks: the exporter, the reader, the toolkit and the server.
import { type Attributes, cleanAttributes } from '../aggregate/attributes';
import { Reporter, warn } from '../delivery/log';
import type { Pipeline } from '../delivery/pipeline';
import type { Sink } from '../delivery/sink';
import * as parse from '../settings/parsers';
import { checkOptions, type Fields, OWN_PREFIX, Settings } from '../settings/settings';
import { sinkFields, statisticsFields } from '../settings/sink-fields';
import { DEFAULT_ACCURACY, isMaxBins, MAX_BINS, MIN_BINS } from '../sketch/limits';
import type { SketchOptions } from '../sketch/sketch';
import { buildSinks, namedSinks, sinkList, sinkNames, warnOfIdleVariables } from './sink-list';

/** Where metrics go, and how. Each option wins over its variable; see docs/settings.md. */
export interface DeliveryOptions extends SketchOptions {
  /** The default is what `OTEL_EXPORTER_SKETCH_SINKS` names. */
  sinks?: readonly Sink[];
  /** How often to collect and send. The default is 5,000. */
  exportIntervalMillis?: number;
  /** How long a flush or a shutdown may take. The default is the interval, kept within 5,000 to 30,000. */
  exportTimeoutMillis?: number;
  /** How long the end of the process may wait for its last delivery. The default is 1,000, and 0 turns that off. */
  exitTimeoutMillis?: number;
  /** For every sink that has none of its own. */
  prefix?: string;
  /** For every sink that publishes statistics and has none of its own. */
  quantiles?: readonly number[];
  /** A folder in which undelivered data outlives the process. */
  spoolDir?: string;
  /** The most that one sink keeps in `spoolDir`, over all processes. The default is 64 MiB. */
  maxSpoolBytes?: number;
  /** Past this many series in a waiting batch, new ones fold into overflow series. The default is 50,000. */
  maxPendingSeries?: number;
  /** Called with every failure and loss. What it throws is ignored. */
  onError?: (error: Error) => void;
}

/** @internal */
export const deliveryFields: Fields<DeliveryOptions> = {
  sinks: { parse: sinkList },
  exportIntervalMillis: {
    parse: parse.millis,
    aliases: [
      { names: ['OTEL_METRIC_EXPORT_INTERVAL'] },
      { names: ['DATTSS_PUSH_PERIOD'], parse: parse.seconds },
    ],
    fallback: 5000,
  },
  exportTimeoutMillis: { parse: parse.millis, aliases: [{ names: ['OTEL_METRIC_EXPORT_TIMEOUT'] }] },
  exitTimeoutMillis: { parse: parse.millisOrZero, variable: 'EXIT_TIMEOUT', fallback: 1000 },
  relativeAccuracy: {
    parse: parse.numberWhere(
      (accuracy) => accuracy >= 1e-6 && accuracy < 1,
      'a number from 0.000001 to below 1, such as 0.01',
    ),
    variable: 'RELATIVE_ACCURACY',
    fallback: DEFAULT_ACCURACY,
  },
  maxBins: {
    parse: parse.numberWhere(isMaxBins, `a whole number from ${MIN_BINS} to ${MAX_BINS}`),
    variable: 'MAX_BINS',
  },
  prefix: { parse: sinkFields.prefix.parse },
  quantiles: { parse: statisticsFields.quantiles.parse },
  spoolDir: { parse: parse.text, variable: 'SPOOL_DIR' },
  maxSpoolBytes: { parse: parse.wholeNumber, variable: 'MAX_SPOOL_BYTES', fallback: 64 * 1024 * 1024 },
  maxPendingSeries: { parse: parse.wholeNumber, variable: 'MAX_PENDING_SERIES', fallback: 50_000 },
  onError: { parse: parse.callback },
};

const processFields: Fields<{ disabled?: boolean; serviceName?: string; resource?: Record<string, string> }> =
  {
    disabled: { parse: parse.flag, aliases: [{ names: ['OTEL_SDK_DISABLED'] }] },
    serviceName: { parse: parse.text, aliases: [{ names: ['OTEL_SERVICE_NAME'] }] },
    resource: { parse: parse.pairs, aliases: [{ names: ['OTEL_RESOURCE_ATTRIBUTES'] }] },
  };

type Defaulted =
  | 'sinks'
  | 'exportIntervalMillis'
  | 'exportTimeoutMillis'
  | 'exitTimeoutMillis'
  | 'maxSpoolBytes'
  | 'maxPendingSeries';

/** @internal */
export interface Delivery
  extends Required<Pick<DeliveryOptions, Defaulted>>,
    Pick<DeliveryOptions, 'spoolDir' | 'onError'> {
  sketchOptions: SketchOptions;
  /** From `OTEL_SERVICE_NAME` and `OTEL_RESOURCE_ATTRIBUTES`. */
  resource: Attributes;
  isDisabled: boolean;
  settings: Settings;
}

/** @internal Throws for an invalid option. Warnings about variables are left in `settings`. */
export function configureDelivery(
  owner: string,
  given: DeliveryOptions,
  settings = new Settings(),
): Delivery {
  const checked = checkOptions(owner, given, deliveryFields);
  const { options } = settings.read('exporter', checked, deliveryFields, () => [OWN_PREFIX]);
  const {
    disabled = false,
    serviceName,
    resource,
  } = settings.read('process', {}, processFields, () => []).options;
  const { relativeAccuracy, maxBins, prefix, quantiles, exportIntervalMillis = 0 } = options;
  const described = options.sinks ?? namedSinks(sinkNames(settings), settings);
  if (!disabled) warnOfIdleVariables(settings, described, deliveryFields);
  return {
    ...(options as Pick<Delivery, Defaulted>),
    sinks: disabled ? [] : buildSinks(described, settings, { prefix, quantiles }),
    exportTimeoutMillis:
      options.exportTimeoutMillis ?? Math.min(Math.max(exportIntervalMillis, 5000), 30_000),
    sketchOptions: { relativeAccuracy, maxBins },
    resource: cleanAttributes({ ...resource, ...(serviceName && { 'service.name': serviceName }) }),
    isDisabled: disabled,
    settings,
  };
}

/** @internal Logs the warnings about variables, and starts the outboxes. */
export function startPipeline(delivery: Delivery): Pipeline {
  for (const warning of new Set(delivery.settings.warnings)) warn(warning);
  // Loaded with its first use, as the sinks are: an import for `Sketch` alone has none.
  const { Pipeline }: typeof import('../delivery/pipeline') = require('../delivery/pipeline');
  return new Pipeline({ ...delivery, reporter: new Reporter(delivery.onError) }, delivery.resource);
}
