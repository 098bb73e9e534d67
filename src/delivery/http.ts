import { promisify } from 'node:util';
import type { Dispatcher } from 'undici';
import { inThreadPool } from '../util/tasks';
import { percentDecoded } from '../util/text';
import { createDispatcher, dispatchUnobserved, loadClient } from './dispatcher';
import { networkFailure } from './failure';
import { Reply } from './reply';

const MAX_REPLY_BYTES = 64 * 1024;
/** undici's own limit on an idle connection, where the server names none. */
const IDLE_MILLIS = 4000;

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

  constructor(private readonly options: Connecting) {
    // At start-up, so that the first export does not stall the application.
    loadClient();
  }

  /** Rejects with a `Failure` that says whether the request may have arrived. */
  request({ method, url, headers, body, signal, secret }: HttpRequest): Promise<Reply> {
    const login =
      url.username && Buffer.from(percentDecoded(`${url.username}:${url.password}`)).toString('base64');
    const allHeaders = {
      'user-agent': `otel-sketch/${VERSION}`,
      ...(login && { authorization: `Basic ${login}` }),
      ...this.options.headers,
      ...headers,
    };
    const secrets = [secret, login, url.password, ...Object.values(this.options.headers ?? {})];
    const reply = new Reply(withoutSecrets(url), secrets);

    return new Promise<Reply>((resolve, reject) => {
      let wasWritten = false;
      let isOver = false;
      const received: Buffer[] = [];
      let receivedBytes = 0;
      const end = (error?: unknown): void => {
        if (isOver) return;
        isOver = true;
        signal.removeEventListener('abort', abort);
        reply.body = Buffer.concat(received);
        // A refusal is an answer even if the server hangs up before its body is whole.
        if (error && reply.status < 300) reject(networkFailure(error, reply.from, wasWritten));
        else resolve(reply);
        if (error || receivedBytes > MAX_REPLY_BYTES) this.close();
        else if (this.connection) this.connection.usableUntil = Date.now() + idleMillis(reply);
      };
      const abort = (): void => end(signal.reason);
      if (signal.aborted) return abort();
      signal.addEventListener('abort', abort);
      const handler: Dispatcher.DispatchHandler = {
        onRequestStart: () => {
          wasWritten = true;
        },
        onResponseStart: (_, status, replyHeaders) => {
          Object.assign(reply, { status, headers: replyHeaders });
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
        const request = {
          origin: url.origin,
          path: url.pathname + url.search,
          method,
          headers: allHeaders,
          body,
        };
        dispatchUnobserved(this.dispatcherFor(url), { ...request, idempotent: false }, handler);
      } catch (error) {
        end(error);
      }
    });
  }

  close(): void {
    this.connection?.dispatcher.destroy().catch(() => {});
    this.connection = undefined;
  }

  private dispatcherFor(url: URL): Dispatcher {
    // By the wall clock: a process that was frozen has run no timers, and its connection is long dead.
    if (
      this.connection &&
      (this.connection.origin !== url.origin || Date.now() > this.connection.usableUntil)
    ) {
      this.close();
    }
    const { certificate: ca, clientCertificate: cert, clientKey: key, socketPath } = this.options;
    this.connection ??= {
      origin: url.origin,
      dispatcher: createDispatcher(url, { ca, cert, key, socketPath }),
      usableUntil: 0,
    };
    return this.connection.dispatcher;
  }
}

function idleMillis(reply: Reply): number {
  const seconds = /timeout=(\d+)/.exec(reply.header('keep-alive'))?.[1];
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

/** @internal Runs on the thread pool. */
export function gzip(body: string | Uint8Array): Promise<Buffer> {
  const zlib: typeof import('node:zlib') = require('node:zlib');
  const options = { level: 3 };
  return inThreadPool(
    () => promisify(zlib.gzip)(body, options),
    () => zlib.gzipSync(body, options),
  );
}
