import {
  type MeterProvider as AnyProvider,
  createNoopMeter,
  DiagConsoleLogger,
  DiagLogLevel,
  diag,
  type MetricsAPI,
  metrics,
} from '@opentelemetry/api';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { readVariables } from '../config/settings';
import { hasDiagLogger, warn } from '../delivery/log';
import { messageOf } from '../util/text';
import { joinProvider } from './adapter/join';
import { SketchMetricReader } from './reader';

/**
 * Gives the process a global MeterProvider with our reader, or adds the reader to the application's own.
 * Returns a function that watches one more copy of the API for the application setting its own.
 */
export function registerGlobally(): (api: MetricsAPI) => void {
  const variables = readVariables();
  if (variables.get('OTEL_SDK_DISABLED')?.toLowerCase() === 'true') return () => {};
  setLogLevel(variables.get('OTEL_LOG_LEVEL'));

  const reader = new SketchMetricReader();
  const { delivery, pipeline } = reader.exporter;
  const provider = new MeterProvider({ readers: [reader] });
  const timeoutMillis = variables.has('OTEL_METRIC_EXPORT_TIMEOUT')
    ? delivery.exportTimeoutMillis
    : delivery.exitTimeoutMillis;
  // The application did not ask for this reader, so its flush and its shutdown must not fail through it.
  const flush = (): Promise<void> =>
    reader.forceFlush({ timeoutMillis }).catch(() => pipeline.reportUndelivered());
  const guest = Object.assign(Object.create(reader), { forceFlush: flush, shutdown: flush });
  const join = (theirs: AnyProvider): boolean => {
    try {
      reader.use(joinProvider(theirs, guest, provider));
      return true;
    } catch (error) {
      warn(
        `a global MeterProvider is already set, and ${messageOf(error)}: add SketchMetricReader to it in code`,
      );
      return false;
    }
  };
  // The API takes one provider only. When the application brings its own, as NodeSDK does, ours makes way.
  const watch = (api: MetricsAPI): void => {
    const setGlobal = api.setGlobalMeterProvider.bind(api);
    api.setGlobalMeterProvider = (theirs) => {
      if (api.getMeterProvider() === provider && theirs !== provider) {
        join(theirs);
        api.disable();
      }
      return setGlobal(theirs);
    };
  };

  const existing = metrics.getMeterProvider();
  if (existing.getMeter('otel-sketch') === createNoopMeter()) metrics.setGlobalMeterProvider(provider);
  else if (join(existing)) {
    warn(
      'a global MeterProvider is already set, so only instruments that are created from now on are exported. ' +
        'Load otel-sketch/register before whatever sets it.',
    );
  }
  watch(metrics);
  return watch;
}

function setLogLevel(name: string | undefined): void {
  if (name === undefined || hasDiagLogger()) return;
  const level = DiagLogLevel[name.toUpperCase() as keyof typeof DiagLogLevel];
  if (typeof level === 'number') diag.setLogger(new DiagConsoleLogger(), level);
  else warn('OTEL_LOG_LEVEL must be one of none, error, warn, info, debug, verbose, all; it is ignored');
}
