import { deliveryFields } from '../config/delivery';
import { buildSinks, namedSinks, sinkList, warnOfIdleVariables } from '../config/sink-list';
import { isLoopback } from '../delivery/proxy';
import type { Sink } from '../delivery/sink';
import * as parse from '../settings/parsers';
import { checkOptions, type Fields, Settings } from '../settings/settings';
import { traceUrlOf } from './dashboard/trace-url';
import { NAMINGS, type Naming } from './forward/names';
import { DEFAULT_RESOURCE_ATTRIBUTES } from './hosts';
import type { LogEntry } from './log';
import { parseStoreUrl } from './store/redis-client';
import { DAY, HOUR, LABELS, parseDuration, type Retention } from './windows';

/** The options of `serve`. Each wins over its variable; see docs/server.md. */
export interface ServerOptions {
  /** The default is `PORT`, or 4319. 0 takes a free one. */
  port?: number;
  /** The address to bind. The default is 127.0.0.1; one that is not loopback needs a secret. */
  host?: string;
  /** The folder of the SQLite store. Without it and `store`, data is kept in memory. */
  data?: string;
  /** How many MiB of data are kept in memory, where there is no `data` or `store`. The default is 768. */
  maxMemory?: number;
  /** `redis://host:port`, for servers that share their state. The default is `OTEL_SKETCH_STORE`. */
  store?: string;
  /** What tokens are signed with. The default is `JWT_SECRET_KEY`. */
  secret?: string | Uint8Array;
  /** Tokens signed with this are valid too, during a rotation. The default is `JWT_PREVIOUS_SECRET_KEY`. */
  previousSecret?: string | Uint8Array;
  /** PEM, PEM in base64, or the path of a PEM file. The default is `TLS_CERTIFICATE`. */
  tlsCertificate?: string;
  /** Likewise. The default is `TLS_KEY`. */
  tlsKey?: string;
  /** How long windows are kept. The default is `1m=6h,5m=8d,1h=90d`; a duration alone is for `5m`. */
  retention?: string;
  /** How long each host's own series are kept, if that is shorter. Their merge is kept for all of `retention`. */
  hostRetention?: string;
  /** The most live series in a project. The default is 200,000. */
  maxSeries?: number;
  /** The resource attributes that each series keeps, as patterns with `*`. */
  resourceAttributes?: readonly string[];
  /** Where closed windows go: sinks, or their names. The default is `signalfx` if `SIGNALFX_TOKEN` is set. */
  forward?: readonly Sink[] | string;
  /** `statsum` (the default) gives `<project>.<key>.<5m|1h>.p99`. `otel` keeps names and attributes. */
  forwardNames?: 'statsum' | 'otel';
  /** Where the dashboard opens a trace: an http or https URL with `{traceId}`, and perhaps `{spanId}`. */
  traceUrl?: string;
  /** Takes each entry of the log. The default writes JSON lines to stderr. */
  log?: (entry: LogEntry) => void;
}

const DEFAULT_RETENTION: Retention = { '1m': 6 * HOUR, '5m': 8 * DAY, '1h': 90 * DAY };

function retentionOf(value: unknown): Retention {
  const text = parse.text(value);
  const given = text.includes('=') ? parse.pairs(text) : { '5m': text };
  const kept = { ...DEFAULT_RETENTION };
  for (const [label, duration] of Object.entries(given)) {
    const known = LABELS.find((candidate) => candidate === label);
    if (!known || !(parseDuration(duration) >= HOUR))
      throw new Error('durations of 1h or more, as in 1m=6h,5m=8d,1h=90d');
    kept[known] = parseDuration(duration);
  }
  // A query relies on a coarser window being there wherever a finer one is.
  if (!('1m' in given)) kept['1m'] = Math.min(kept['1m'], kept['5m']);
  if (!('1h' in given)) kept['1h'] = Math.max(kept['1h'], kept['5m']);
  if (kept['1m'] > kept['5m'] || kept['5m'] > kept['1h'])
    throw new Error('no shorter for a coarser window than for a finer one');
  return kept;
}

const serverFields: Fields<ServerOptions> = {
  port: { parse: parse.port, aliases: [{ names: ['PORT'] }], fallback: 4319 },
  host: { parse: (value) => parse.text(value).replace(/^\[(.*)\]$/, '$1'), fallback: '127.0.0.1' },
  data: { parse: parse.text, group: 'store' },
  maxMemory: { parse: parse.wholeNumber, fallback: 768 },
  store: {
    parse: (value) => parseStoreUrl(parse.text(value)) && parse.text(value),
    aliases: [{ names: ['OTEL_SKETCH_STORE'] }],
    isSecret: true,
    group: 'store',
  },
  secret: { parse: parse.secret, aliases: [{ names: ['JWT_SECRET_KEY'] }], isSecret: true },
  previousSecret: { parse: parse.secret, aliases: [{ names: ['JWT_PREVIOUS_SECRET_KEY'] }], isSecret: true },
  tlsCertificate: { parse: parse.pem, aliases: [{ names: ['TLS_CERTIFICATE'] }] },
  tlsKey: { parse: parse.pem, aliases: [{ names: ['TLS_KEY'] }], isSecret: true },
  retention: { parse: (value) => retentionOf(value) && String(value), fallback: '8d' },
  hostRetention: {
    parse: (value) => {
      if (!(parseDuration(parse.text(value)) >= HOUR)) throw new Error('a duration of 1h or more, as in 2d');
      return String(value);
    },
  },
  maxSeries: { parse: parse.wholeNumber, fallback: 200_000 },
  resourceAttributes: { parse: parse.listOf(parse.text), fallback: DEFAULT_RESOURCE_ATTRIBUTES },
  forward: { parse: (value) => (typeof value === 'string' ? value : sinkList(value)) },
  forwardNames: { parse: parse.oneOf('statsum', 'otel'), fallback: 'statsum' },
  traceUrl: { parse: traceUrlOf },
  log: { parse: parse.callback },
};

type Defaulted = 'port' | 'host' | 'maxMemory' | 'maxSeries' | 'resourceAttributes';

/** @internal */
export interface ServerConfig
  extends Omit<ServerOptions, 'retention' | 'hostRetention' | Defaulted>,
    Required<Pick<ServerOptions, Defaulted>> {
  retention: Retention;
  hostRetention: Retention;
  naming: Naming;
  sinks: Sink[];
}

/** @internal A server that ignored a bad variable might run without the TLS that was meant, so these throw too. */
export function configureServer(given: ServerOptions): ServerConfig {
  const settings = new Settings();
  // A variable without a sink's name is for the fleet's exporters, and may hold this server's own token.
  settings.hasOtherSinks = true;
  const { options } = settings.read(
    'server',
    checkOptions('serve', given, serverFields),
    serverFields,
    () => [],
  );
  const { forward = settings.variables.has('SIGNALFX_TOKEN') ? 'signalfx' : [], forwardNames = 'statsum' } =
    options;
  const naming: Naming = NAMINGS[forwardNames];
  const described =
    typeof forward === 'string'
      ? namedSinks(parse.listOf(parse.text)(forward), settings, 'forward')
      : forward;
  if (described.length > 0) warnOfIdleVariables(settings, described, deliveryFields);
  const sinks = buildSinks(described, settings, {}, { ...naming.defaults, maxSeries: options.maxSeries });
  const retention = retentionOf(options.retention);
  const hostMillis = parseDuration(options.hostRetention ?? '') || Infinity;
  const hostRetention = Object.fromEntries(
    LABELS.map((label) => [label, Math.min(retention[label], hostMillis)]),
  );
  const config = { ...options, retention, hostRetention, naming, sinks } as ServerConfig;
  if (settings.warnings.length > 0) throw new TypeError(settings.warnings[0].replace(/; it is ignored$/, ''));
  if (!isLoopback(config.host) && config.secret === undefined) {
    throw new TypeError(
      `to listen on ${config.host}, set JWT_SECRET_KEY: without it anyone could read and write`,
    );
  }
  if (config.previousSecret && !config.secret)
    throw new TypeError('JWT_PREVIOUS_SECRET_KEY needs JWT_SECRET_KEY too: set the new secret there');
  if (config.data && config.store) throw new TypeError('give only one of data and store');
  if (!config.tlsCertificate !== !config.tlsKey)
    throw new TypeError('TLS needs both TLS_CERTIFICATE and TLS_KEY');
  const looping = sinks.find(({ destination }) => isOwnAddress(destination, config));
  if (looping) {
    throw new TypeError(
      `the ${looping.name} sink would forward to this server itself: give it another endpoint`,
    );
  }
  return config;
}

function isOwnAddress(destination = '', { port }: ServerConfig): boolean {
  if (!destination.startsWith('http')) return false;
  const url = new URL(destination);
  return isLoopback(url.hostname) && url.port === String(port);
}
