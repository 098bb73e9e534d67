// `otel-sketch/dattss`: the DaTtSs driver contract, and the call forms of the npm package `dattss`.

import { argv } from 'node:process';
import { configureDelivery, startPipeline } from '../config/delivery';
import { dattssSink } from '../config/sinks';
import { warn } from '../delivery/log';
import { readVariables, Settings } from '../settings/settings';
import { dattssEndpoint } from '../sinks/dattss/settings';
import { type PartialType, TYPES } from '../sinks/dattss/wire';
import { ensure } from '../util/maps';
import { wait } from '../util/tasks';
import { Publisher } from './publisher';

/** The settings of one driver. What is left out comes from `CONFIG`, the command line or the environment. */
export interface DriverOptions {
  /** The default is `noname`. */
  name?: string;
  /** The default is `DATTSS_AUTH_KEY`. */
  auth?: string;
  /** The share of values below `bot`, and above `top`. */
  pct?: number;
  /** The default is `DATTSS_SERVER_HOST`. */
  http_host?: string;
  /** The default is `DATTSS_SERVER_PORT`. */
  http_port?: number;
}

/** Aggregates values, and commits them every period. */
export interface Driver {
  /** `value` is a number and its type, with `!` for emphasis: `1c`, `15.3ms`, `-4g!`. Never throws. */
  agg(stat: string, value: string): void;
  /** A driver starts by itself, so this is for after `stop`. */
  start(): void;
  /** Ignores values from now on, and delivers what it holds. A failure is logged, and does not reject. */
  stop(): Promise<void>;
}

/** Global settings from code, by the names of the `DATTSS_*` variables. They apply to drivers made afterwards. */
export const CONFIG: Record<string, string | number | undefined> = {};

const STAT = /^[\w.:-]{1,200}$/;
const VALUE = /^([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)(c|ms|g)(!?)$/;
const MAX_DRIVERS = 1000;

const drivers = new Map<string, Driver>();

/** The command line wins over the environment, and code over both. */
function readSettings(options: DriverOptions): { settings: Settings; inCode: Map<string, string> } {
  const canonical = (pairs: Iterable<[string, unknown]>): [string, string][] =>
    [...pairs].flatMap(([name, value]) =>
      value === undefined || value === '' ? [] : [[name.replace('_SERVER_HTTP_', '_SERVER_'), String(value)]],
    );
  const flags = argv.flatMap((word) =>
    Array.from(word.matchAll(/^--(DATTSS_\w+)=(.*)$/g), ([, name, value]): [string, string] => [name, value]),
  );
  const { auth, pct, http_host, http_port } = options;
  const own = {
    DATTSS_AUTH_KEY: auth,
    DATTSS_PERCENTILE: pct,
    DATTSS_SERVER_HOST: http_host,
    DATTSS_SERVER_PORT: http_port,
  };
  const inCode = new Map(canonical([...Object.entries(CONFIG), ...Object.entries(own)]));
  const variables = new Map([...readVariables(), ...canonical(flags), ...inCode]);
  const settings = Object.assign(new Settings(variables), { hasOtherSinks: true });
  const period = Number(variables.get('DATTSS_PUSH_PERIOD'));
  if (period >= 1000) {
    settings.warnings.push(
      `DATTSS_PUSH_PERIOD is in seconds; ${period} is read as milliseconds, as the npm driver had it`,
    );
    variables.set('DATTSS_PUSH_PERIOD', String(period / 1000));
  }
  return { settings, inCode };
}

/** A new driver. Throws if an option is invalid. */
export function dattss(options: DriverOptions = {}): Driver {
  const { settings, inCode } = readSettings(options);
  const given = (name: string): string | undefined =>
    inCode.has(name) ? settings.variables.get(name) : undefined;
  const [percentile, period] = [given('DATTSS_PERCENTILE'), given('DATTSS_PUSH_PERIOD')];
  const sink = dattssSink({
    process: options.name || 'noname',
    authKey: given('DATTSS_AUTH_KEY'),
    percentile: percentile === undefined ? undefined : Number(percentile),
    endpoint:
      (given('DATTSS_SERVER_HOST') ?? given('DATTSS_SERVER_PORT')) && dattssEndpoint('', settings.variables),
  });
  const exportIntervalMillis = period === undefined ? undefined : Number(period) * 1000;
  const delivery = configureDelivery('dattss', { sinks: [sink], exportIntervalMillis }, settings);
  // Its name keeps one driver's spool apart from another's.
  const sinks = delivery.sinks.map((built) => ({
    ...built,
    destination: `${built.destination} ${options.name}`,
  }));
  const pipeline = startPipeline({ ...delivery, sinks });
  const emphasised = new Set<string>();
  const publisher = new Publisher(pipeline, delivery, {
    sketchesAll: true,
    complete(window) {
      for (const aggregate of window)
        aggregate.emphasis = emphasised.delete(`${aggregate.kind} ${aggregate.name}`);
      return wait(window);
    },
  });
  let isRunning = false;

  const driver: Driver = {
    agg(stat, value) {
      if (!isRunning) return;
      const [, number, type, emphasis] = (typeof value === 'string' && VALUE.exec(value.trim())) || [];
      if (typeof stat !== 'string' || !STAT.test(stat)) {
        pipeline.reject(
          1,
          typeof stat === 'string' ? stat.slice(0, 200) : 'a stat',
          'a name is up to 200 of A-Z a-z 0-9 _ . : -',
        );
      } else if (!Number.isFinite(Number(number))) {
        pipeline.reject(1, stat, 'a value is a number and c, ms or g, as in 153ms');
      } else {
        const entry = publisher.registry.entry({ name: stat, ...TYPES[type as PartialType] });
        publisher.registry.record(entry, Number(number), {});
        if (emphasis) emphasised.add(`${entry.table.metric.kind} ${entry.table.metric.name}`);
      }
    },
    start() {
      isRunning = true;
      publisher.start(() => delivery.exportIntervalMillis);
    },
    stop() {
      isRunning = false;
      publisher.stop();
      return publisher.flush().catch(() => pipeline.reportUndelivered());
    },
  };
  driver.start();
  return driver;
}

function sharedDriver(name?: string | DriverOptions, authKey?: string, pct?: number): Driver {
  const options = typeof name === 'object' && name !== null ? name : { name, auth: authKey, pct };
  const auth = options.auth || readSettings(options).settings.variables.get('DATTSS_AUTH_KEY') || 'DUMMY';
  const keyFor = (name: string | undefined): string => JSON.stringify([name || 'noname', auth]);
  const isPastLimit = drivers.size >= MAX_DRIVERS && !drivers.has(keyFor(options.name));
  if (!isPastLimit) return ensure(drivers, keyFor(options.name), () => dattss(options));
  return ensure(drivers, keyFor('overflow'), () => {
    warn(`there are over ${MAX_DRIVERS} DaTtSs process names, so further ones share the process "overflow"`);
    return dattss({ ...options, name: 'overflow' });
  });
}

/** The one driver for a process name and a key. It is made, and started, on first use. */
export const process: {
  (name?: string, authKey?: string, pct?: number): Driver;
  (options: DriverOptions): Driver;
} = sharedDriver;

/** Stops every driver that `process` has made, and delivers what they hold. */
export async function stop(): Promise<void> {
  await Promise.all(Array.from(drivers.values(), (driver) => driver.stop()));
}
