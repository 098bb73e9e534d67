import { type MeterProvider as AnyProvider, DiagConsoleLogger, DiagLogLevel, diag } from '@opentelemetry/api';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { apiGlobals } from '../../delivery/api-globals';
import { warn } from '../../delivery/log';
import { MAX_TIMER_MILLIS } from '../../delivery/time';
import { readVariables } from '../../settings/settings';
import { messageOf } from '../../util/text';
import { joinProvider } from '../adapter/join';
import { SketchMetricReader, type SketchMetricReaderOptions } from '../reader';
import { type StandIn, standIn } from './stand-in';
import { loadedTooLate } from './too-late';

/** Variables that are set within this time of the start, and before the first export, still take effect. */
const LATE_SETTINGS_MILLIS = 1000;
/** The application's flush is not held up for long by a backend that it knows nothing of. */
const GUEST_FLUSH_MILLIS = 2000;

/** Gives the process a global MeterProvider with our reader, or adds the reader to the application's own. */
export function registerGlobally(): void {
  if (readVariables().get('OTEL_SDK_DISABLED')?.toLowerCase() === 'true') return;
  const existing = apiGlobals()?.metrics as AnyProvider | undefined;
  const tooLate = loadedTooLate(existing !== undefined);
  let provider: MeterProvider | undefined;
  const globals = standIn(
    () => provider,
    (theirs) => join(theirs),
  );
  setLogLevel(globals);

  const reader = new SketchMetricReader(optionsFromVariables());
  provider = new MeterProvider({ readers: [reader] });

  if (!reader.isInProvider) throw new Error('it needs SDK 1.30 or newer of @opentelemetry/sdk-metrics');

  function join(theirs: AnyProvider): boolean {
    const { exporter } = reader;
    // The reader outlives their provider. Their shutdown is the start of the end, and waits no longer than that may.
    const guest = Object.assign(Object.create(reader), {
      forceFlush: () => reader.forceFlush({ timeoutMillis: guestMillis(reader) }),
      shutdown(): Promise<void> {
        reader.settleSettings();
        return exporter.delivery.exitTimeoutMillis > 0 ? exporter.pipeline.deliverLast() : guest.forceFlush();
      },
    });
    try {
      reader.use(joinProvider(theirs, guest, provider));
      return true;
    } catch (error) {
      warn(
        `a global MeterProvider is already set, and ${messageOf(error)}: add SketchMetricReader to it in code`,
      );
      return false;
    }
  }

  if ((!existing || join(existing)) && tooLate) warn(tooLate);

  followLateSettings(reader, provider, globals);
}

/** pm2 and dotenv set variables after the preloads have run. */
function followLateSettings(reader: SketchMetricReader, provider: MeterProvider, globals: StandIn): void {
  let seen = ownVariables();
  reader.refreshSettings = () => {
    if (seen === ownVariables()) return;
    seen = ownVariables();
    setLogLevel(globals);
    reader.reconfigure(optionsFromVariables());
  };
  // The accuracy must be right before the first value, which may be recorded in the same turn.
  const getMeter = provider.getMeter.bind(provider);
  const names = new Set<string>();
  provider.getMeter = (name, ...more) => {
    if (reader.refreshSettings && !names.has(name)) {
      names.add(name);
      reader.refreshSettings();
    }
    return getMeter(name, ...more);
  };
  setImmediate(() => reader.refreshSettings?.()).unref();
  setTimeout(() => reader.settleSettings(), LATE_SETTINGS_MILLIS).unref();
}

/** The application did not ask for this reader, so nothing of the application's may fail through it. */
function optionsFromVariables(): SketchMetricReaderOptions {
  const variables = readVariables();
  const timeout = Number(variables.get('OTEL_METRIC_EXPORT_TIMEOUT'));
  const isForExitToo =
    timeout >= 1 && timeout <= MAX_TIMER_MILLIS && !variables.has('OTEL_EXPORTER_SKETCH_EXIT_TIMEOUT');
  return { rejectUndelivered: false, exitTimeoutMillis: isForExitToo ? timeout : undefined };
}

function guestMillis({ exporter }: SketchMetricReader): number {
  return readVariables().has('OTEL_METRIC_EXPORT_TIMEOUT')
    ? exporter.delivery.exportTimeoutMillis
    : GUEST_FLUSH_MILLIS;
}

function ownVariables(): string {
  return JSON.stringify([...readVariables()].filter(([name]) => /^(OTEL|DATTSS|SIGNALFX|DD)_/.test(name)));
}

function setLogLevel(globals: StandIn): void {
  const name = readVariables().get('OTEL_LOG_LEVEL');
  if (name === undefined || apiGlobals()?.diag) return;
  const level = DiagLogLevel[name.toUpperCase() as keyof typeof DiagLogLevel];
  if (typeof level === 'number') globals.withoutClaim(() => diag.setLogger(new DiagConsoleLogger(), level));
  else warn('OTEL_LOG_LEVEL must be one of none, error, warn, info, debug, verbose, all; it is ignored');
}
