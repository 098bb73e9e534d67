// All that is known of undici's files. Its entry point would replace the dispatcher behind the host's
// global fetch, and takes three times as long to load, so the few parts in use are loaded by path.
import type { Socket } from 'node:net';
import { clearTimeout, setTimeout } from 'node:timers';
import type { buildConnector, Client, Dispatcher } from 'undici';
import { callSafely } from './log';
import type { HttpErrand } from './wire/errand';
import { detach } from './wire/tcp';

type Connector = buildConnector.connector;

/** After the host has started, and well before the first export. A short script never pays for it. */
const PRELOAD_MILLIS = 250;
const PRELOAD_PAUSE_MILLIS = 10;
/** In this order each takes a few milliseconds. */
const PRELOAD_STEPS = [
  () => require('@msgpack/msgpack'),
  () => require('node:http2'),
  () => require('undici/lib/core/util'),
  loadClient,
];

/** Loads what a request needs in steps, so that neither start-up nor the first export stalls. Returns a way to call that off. */
export function preloadClient(): () => void {
  let timer: NodeJS.Timeout | undefined;
  // One timer at a time, or a busy host would find them all due in one turn.
  const schedule = (step: number, millis: number): void => {
    timer = setTimeout(() => {
      // What fails here fails again in the first request, which reports it.
      void callSafely(PRELOAD_STEPS[step]);
      if (step + 1 < PRELOAD_STEPS.length) schedule(step + 1, PRELOAD_PAUSE_MILLIS);
    }, millis).unref();
  };
  schedule(0, PRELOAD_MILLIS);
  return () => clearTimeout(timer);
}

function loadClient(): typeof Client {
  return require('undici/lib/dispatcher/client');
}

/** One keep-alive connection to the errand's origin, through its proxy if it has one. */
export function createDispatcher({
  url,
  connect: tls,
  proxy,
}: Pick<HttpErrand, 'url' | 'connect' | 'proxy'>): Dispatcher {
  if (!proxy) {
    const connectorFor: typeof buildConnector = require('undici/lib/core/connect');
    return createClient(new URL(url).origin, { connect: connectorFor(tls) });
  }
  const ProxyAgent: typeof import('undici').ProxyAgent = require('undici/lib/dispatcher/proxy-agent');
  return new ProxyAgent({
    uri: proxy,
    proxyTunnel: false,
    requestTls: tls,
    factory: createClient,
    clientFactory: (origin, options) =>
      Object.assign(createClient(origin, options), { connect: require('undici/lib/api/api-connect') }),
  });
}

/** A request in the background must not keep the process alive; a flush holds it with a timer. */
function createClient(origin: string | URL, options: object): Dispatcher {
  const { connect } = options as { connect: Connector };
  const connectDetached: Connector = (target, callback) => {
    // A tunnel has no socket to return yet: it takes over the one to the proxy.
    const socket = connect(target, (...result) => {
      if (result[1]) detach(result[1]);
      callback(...result);
    }) as unknown as Socket | undefined;
    if (typeof socket?.unref === 'function') detach(socket);
  };
  // The attempt's signal is the one deadline.
  return new (loadClient())(origin, { headersTimeout: 0, bodyTimeout: 0, connect: connectDetached });
}

/**
 * Dispatches without announcing the request. OTel's undici instrumentation ignores suppression for
 * metrics, and would record our requests, with the DaTtSs key in their URL. The channel is swapped
 * for this one synchronous call, so no request of the host's can be affected.
 */
export function dispatchUnobserved(
  dispatcher: Dispatcher,
  options: Dispatcher.DispatchOptions,
  handler: Dispatcher.DispatchHandler,
): void {
  const { channels }: { channels: { create: unknown } } = require('undici/lib/core/diagnostics');
  const { create } = channels;
  channels.create = { hasSubscribers: false };
  try {
    dispatcher.dispatch(options, handler);
  } finally {
    channels.create = create;
  }
}
