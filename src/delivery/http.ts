import { promisify } from 'node:util';
import type { Dispatcher } from 'undici';
import { inThreadPool, type Task, wait } from '../util/tasks';
import { percentDecoded } from '../util/text';
import { createDispatcher, dispatchUnobserved, preloadClient } from './dispatcher';
import { exchange } from './exchange';
import { proxyFor } from './proxy';
import { Reply } from './reply';
import { type HttpAnswer, type HttpErrand, MAX_REPLY_BYTES, type Trip } from './wire/errand';

/** undici's own limit on an idle connection, where the server names none. */
const IDLE_MILLIS = 4000;

/** This takes about a millisecond, which is less than the way through the thread pool costs. */
const MAX_GZIP_AT_ONCE = 48 * 1024;
const MAX_GZIP_CHUNK = 256 * 1024;

export const VERSION: string = require('../../package.json').version;

/** What every sink that speaks HTTP takes. */
export interface HttpOptions {
  /** The backend's URL, or `host:port`. The protocol's route is added to its path, unless it ends with `#`. */
  endpoint?: string;
  /** Sent with every request. */
  headers?: Readonly<Record<string, string>>;
  /** The CA that signed the server's certificate: PEM, or the path of a PEM file. */
  certificate?: string;
  /** For mutual TLS: PEM, or the path of a PEM file. */
  clientCertificate?: string;
  /** For mutual TLS: PEM, or the path of a PEM file. */
  clientKey?: string;
}

/** @internal */
export type Connecting = HttpOptions & { socketPath?: string };

/** @internal */
export interface HttpRequest {
  method: 'POST' | 'PUT';
  url: URL;
  headers: Record<string, string>;
  body: string | Uint8Array;
  signal: AbortSignal;
  /** Kept out of messages, should the server echo it. */
  secret?: string;
}

/** @internal One request at a time over one connection. Redirects are never followed. */
export class HttpClient {
  private connection: { origin: string; dispatcher: Dispatcher; usableUntil: number } | undefined;

  private readonly cancelPreloading = preloadClient();

  constructor(private readonly options: Connecting) {}

  /** Throws a `Failure` that says whether the request may have arrived. */
  *request({ method, url, headers, body, signal, secret }: HttpRequest): Task<Reply> {
    const login =
      url.username && Buffer.from(percentDecoded(`${url.username}:${url.password}`)).toString('base64');
    const allHeaders = {
      'user-agent': `otel-sketch/${VERSION}`,
      ...(login && { authorization: `Basic ${login}` }),
      ...this.options.headers,
      ...headers,
    };
    const secrets = [secret, login, url.password, ...Object.values(this.options.headers ?? {})];
    const { certificate: ca, clientCertificate: cert, clientKey: key, socketPath } = this.options;
    const errand: HttpErrand = {
      kind: 'http',
      method,
      url: url.href,
      headers: allHeaders,
      body,
      connect: { ca, cert, key, socketPath },
      proxy: proxyFor(url),
    };
    const destination = withoutSecrets(url);
    const answer = yield* wait(exchange(errand, destination, signal, (_, trip) => this.send(errand, trip)));
    return new Reply(answer, destination, secrets);
  }

  close(): void {
    this.cancelPreloading();
    this.connection?.dispatcher.destroy().catch(() => {});
    this.connection = undefined;
  }

  private send(errand: HttpErrand, { signal, onSent }: Trip): Promise<HttpAnswer> {
    return new Promise((resolve, reject) => {
      const head: Omit<HttpAnswer, 'body'> = { status: 0, headers: {} };
      let isOver = false;
      const received: Buffer[] = [];
      let receivedBytes = 0;
      const end = (error?: unknown): void => {
        if (isOver) return;
        isOver = true;
        // A refusal is an answer even if the server hangs up before its body is whole.
        if (error && head.status < 300) reject(error);
        else resolve({ ...head, body: Buffer.concat(received) });
        if (error || receivedBytes > MAX_REPLY_BYTES) this.close();
        else if (this.connection) this.connection.usableUntil = Date.now() + idleMillis(head.headers);
      };
      signal.addEventListener('abort', () => end(signal.reason));
      const handler: Dispatcher.DispatchHandler = {
        onRequestStart: () => onSent(1),
        onResponseStart: (_, status, headers) => {
          head.status = status;
          head.headers = headers;
        },
        onResponseData: (_, chunk) => {
          receivedBytes += chunk.length;
          if (receivedBytes > MAX_REPLY_BYTES) end();
          else received.push(chunk);
        },
        onResponseEnd: () => end(),
        onResponseError: (_, error) => end(error),
      };
      try {
        const { method, headers, body } = errand;
        const { origin, pathname, search } = new URL(errand.url);
        const request = { origin, path: pathname + search, method, headers, body, idempotent: false };
        dispatchUnobserved(this.dispatcherFor(origin, errand), request, handler);
      } catch (error) {
        end(error);
      }
    });
  }

  private dispatcherFor(origin: string, errand: HttpErrand): Dispatcher {
    // By the wall clock: a process that was frozen has run no timers, and its connection is long dead.
    if (this.connection && (this.connection.origin !== origin || Date.now() > this.connection.usableUntil)) {
      this.close();
    }
    this.connection ??= { origin, dispatcher: createDispatcher(errand), usableUntil: 0 };
    return this.connection.dispatcher;
  }
}

function idleMillis(headers: HttpAnswer['headers']): number {
  const seconds = /timeout=(\d+)/.exec(String(headers['keep-alive']))?.[1];
  return seconds ? Math.min(Number(seconds) * 1000 - 2000, 60_000) : IDLE_MILLIS;
}

/** @internal The endpoint with a protocol's route after its path, unless it is there, or the endpoint ends with `#`. */
export function routeUrl(endpoint: string, route: string): URL {
  const url = new URL(endpoint);
  if (endpoint.endsWith('#')) return url;
  const path = url.pathname.replace(/\/+$/, '');
  url.pathname = path.endsWith(route) ? path : path + route;
  return url;
}

/** @internal Without the login and the query. */
export function withoutSecrets(url: URL): string {
  return `${url.protocol}//${url.host}${url.pathname.replace(/\/$/, '')}`;
}

/** @internal A large body is compressed on the thread pool. */
export function gzip(body: string | Uint8Array): Buffer | Promise<Buffer> {
  const zlib: typeof import('node:zlib') = require('node:zlib');
  // Each chunk of the result is a trip to the thread pool.
  const options = { level: 3, chunkSize: Math.min(body.length + 64, MAX_GZIP_CHUNK) };
  if (body.length <= MAX_GZIP_AT_ONCE) return zlib.gzipSync(body, options);
  return inThreadPool(
    () => promisify(zlib.gzip)(body, options),
    () => zlib.gzipSync(body, options),
  );
}
