import { setFlagsFromString } from 'node:v8';
import { Log } from '../server/log';
import { configureServer, type ServerOptions } from '../server/options';
import { type Server, serve } from '../server/serve';
import { messageOf } from '../util/text';
import { type Command, type Flags, UsageError, untilSignal } from './command';

/** Node prints its warnings as plain text, such as that node:sqlite is experimental. Our stderr is JSON lines. */
function logNodeWarnings(): void {
  const log = new Log();
  process.removeAllListeners('warning');
  process.on('warning', ({ name, message }) => log.problem('warn', name, message, { code: name }));
}

/**
 * On Node 20, SQLite is WebAssembly, and V8 optimizes much of it at once: a second of CPU that the first queries wait
 * for. With the threshold of later versions it optimizes what is hot. Only our own process is ours to change.
 */
function optimizeSqliteLater(): void {
  if (process.versions.v8.startsWith('11.')) setFlagsFromString('--wasm-tiering-budget=13000000');
}

/** Starts a server from flags, which have the names and the parsers of its options. */
export function serveWith(flags: Flags): Promise<Server> {
  try {
    configureServer(flags as ServerOptions);
  } catch (error) {
    const dashed = (_: string, name: string): string =>
      `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
    throw new UsageError(messageOf(error).replace(/^serve: the option (\w+)/, dashed));
  }
  logNodeWarnings();
  optimizeSqliteLater();
  return serve(flags as ServerOptions);
}

export const serveCommand: Command = {
  summary: "Run the server that merges a fleet's sketches",
  flags: {
    port: { value: 'N', help: 'The port (default: PORT, or 4319; 0 takes a free one)' },
    host: {
      value: 'ADDRESS',
      help: 'The address to bind (default: 127.0.0.1; any other needs JWT_SECRET_KEY)',
    },
    data: { value: 'DIR', help: 'Keep data in SQLite in this folder (default: in memory)' },
    'max-memory': { value: 'MIB', help: 'The most data to keep in memory without --data (default: 768)' },
    store: {
      value: 'URL',
      help: 'Keep data in Redis or Redis Cluster, as in redis://host:6379 (needs ioredis)',
    },
    forward: {
      value: 'SINKS',
      help: 'Send closed windows to these sinks (default: signalfx if SIGNALFX_TOKEN is set)',
    },
    'forward-names': { value: 'STYLE', help: 'statsum (the default), or otel to keep names and attributes' },
    retention: { value: 'LIST', help: 'How long windows are kept (default: 1m=6h,5m=8d,1h=90d)' },
    'host-retention': {
      value: 'DURATION',
      help: "How long each host's own series are kept (default: as long as the rest)",
    },
    'max-series': { value: 'N', help: 'The most live series in a project (default: 200000)' },
    'resource-attributes': { value: 'LIST', help: 'The resource attributes that each series keeps' },
    'trace-url': { value: 'URL', help: 'Where the dashboard opens a trace, with {traceId} and {spanId}' },
  },
  notes:
    'Variables: PORT, JWT_SECRET_KEY, JWT_PREVIOUS_SECRET_KEY, TLS_CERTIFICATE, TLS_KEY, SIGNALFX_TOKEN,\nOTEL_SKETCH_STORE, and OTEL_EXPORTER_SKETCH_<SINK>_* for --forward.',
  async run(flags) {
    const signalled = untilSignal();
    const server = await serveWith(flags);
    const kept =
      flags.data ??
      (flags.store || process.env.OTEL_SKETCH_STORE ? 'Redis' : 'memory; add --data DIR to keep it');
    console.log(`otel-sketch is listening on ${server.url} (data is in ${kept})`);
    await signalled;
    await server.close();
    return 0;
  },
};
