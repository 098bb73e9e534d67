// All that is known of undici's files. Its entry point would replace the dispatcher behind the host's
// global fetch, and takes three times as long to load, so the few parts in use are loaded by path.
import type { Socket } from 'node:net';
import type { Client, Dispatcher } from 'undici';

export interface ConnectOptions {
  ca?: string;
  cert?: string;
  key?: string;
  socketPath?: string;
}

export function isLoopback(hostname: string): boolean {
  return /^(localhost\.?|.+\.localhost|(\[?::ffff:)?127(\.\d{1,3}){3}\]?|\[?::1\]?)$/i.test(hostname);
}

export function loadClient(): typeof Client {
  return require('undici/lib/dispatcher/client');
}

/** One keep-alive connection to `url`'s origin, through a proxy if the environment names one. */
export function createDispatcher(url: URL, tls: ConnectOptions): Dispatcher {
  const HttpClient = loadClient();
  // The attempt's signal is the one deadline.
  const timeouts = { headersTimeout: 0, bodyTimeout: 0 };
  const httpProxy = proxyFrom('http_proxy');
  const httpsProxy = proxyFrom('https_proxy');
  if ((httpProxy || httpsProxy) && !isLoopback(url.hostname)) {
    const ProxyAgent: typeof import('undici').EnvHttpProxyAgent = require('undici/lib/dispatcher/env-http-proxy-agent');
    const clientFactory = (origin: URL, options: object): Dispatcher =>
      Object.assign(new HttpClient(origin, options), { connect: require('undici/lib/api/api-connect') });
    const proxying = { httpProxy, httpsProxy, clientFactory, proxyTunnel: false, requestTls: tls };
    return new ProxyAgent({ ...timeouts, ...proxying, connect: tls });
  }
  const buildConnector: typeof import('undici').buildConnector = require('undici/lib/core/connect');
  const connect = buildConnector(tls);
  return new HttpClient(url.origin, {
    ...timeouts,
    connect: (options, callback) => {
      const socket = connect(options, callback) as unknown as Socket;
      // A request in the background must not keep the process alive; a flush holds it with a timer.
      socket.unref().ref = () => socket;
    },
  });
}

function proxyFrom(variable: string): string {
  const proxy = (process.env[variable] || process.env[variable.toUpperCase()] || '').trim();
  return proxy === '' || proxy.includes('://') ? proxy : `http://${proxy}`;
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
