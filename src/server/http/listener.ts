import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { BATCH_VERSION_HEADER, DEDUPLICATES_HEADER } from '../../sinks/extension';
import { messageOf } from '../../util/text';
import { LIMITS } from '../limits';
import type { Log } from '../log';
import { readBody } from './body';
import { begin, type Parts, sendParts } from './long-answer';
import { Refusal } from './refusal';
import { type Answer, json, type Route } from './route';

const DRAIN_MILLIS = 10_000;
/** Longer than the idle limit of most load balancers, so that they close a connection first. */
const KEEP_ALIVE_MILLIS = 65_000;

/** Serves routes over HTTP, within the limits on connections, time and memory. */
export class Listener {
  /** How many requests each route has answered with each status, by `route status`. */
  readonly answered = new Map<string, number>();
  private readonly server: Server;
  private bytesInFlight = 0;
  private isDraining = false;

  constructor(
    private readonly routes: readonly Route[],
    private readonly log: Log,
    private readonly tls?: { cert: string; key: string },
  ) {
    const limits = {
      headersTimeout: LIMITS.headersMillis,
      requestTimeout: LIMITS.requestMillis,
      keepAliveTimeout: KEEP_ALIVE_MILLIS,
      connectionsCheckingInterval: 1000,
    };
    const serve = (request: IncomingMessage, response: ServerResponse): void =>
      void this.serve(request, response);
    this.server = tls
      ? createTlsServer({ ...limits, ...tls, handshakeTimeout: LIMITS.headersMillis }, serve)
      : createServer(limits, serve);
    this.server.maxConnections = LIMITS.connections;
    // For a client that does not read its answer.
    this.server.timeout = 2 * KEEP_ALIVE_MILLIS;
  }

  /** Resolves with the server's URL. */
  async listen(port: number, host: string): Promise<string> {
    try {
      await once(this.server.listen({ port, host, backlog: 4096 }), 'listening');
    } catch (error) {
      const isTaken = (error as NodeJS.ErrnoException).code === 'EADDRINUSE';
      throw new Error(
        isTaken ? `port ${port} is in use: stop what listens there, or choose another` : messageOf(error),
      );
    }
    this.server.on('error', (error) => this.log.problem('error', 'listener', messageOf(error)));
    const bound = this.server.address() as AddressInfo;
    return `${this.tls ? 'https' : 'http'}://${bound.family === 'IPv6' ? `[${bound.address}]` : bound.address}:${bound.port}`;
  }

  /** Takes no new connections, and lets the requests that have begun finish. */
  async drain(): Promise<void> {
    this.isDraining = true;
    const timer = setTimeout(() => this.server.closeAllConnections(), DRAIN_MILLIS);
    await new Promise((resolve) => this.server.close(resolve));
    clearTimeout(timer);
  }

  private async serve(request: IncomingMessage, response: ServerResponse): Promise<void> {
    let held = 0;
    const hold = (bytes: number): void => {
      if (this.bytesInFlight + bytes > LIMITS.bodyBytesInFlight)
        throw new Refusal(503, 'Busy', 'Too many requests are in flight');
      this.bytesInFlight += bytes;
      held += bytes;
    };
    let route: Route | undefined;
    let status = 200;
    let answer: Answer;
    let rest: Parts | undefined;
    try {
      const address = `http://server/${(request.url ?? '').replace(/^\w+:\/\/[^/]*/, '').replace(/^\/+/, '')}`;
      const url = new URL(URL.canParse(address) ? address : 'http://server/-');
      route = this.find(request.method === 'HEAD' ? 'GET' : request.method, url.pathname);
      [answer, rest] = await begin(await route.handle({ request, url, body: () => readBody(request, hold) }));
      status = answer.status ?? 200;
    } catch (error) {
      const refusal = this.refusalFor(error, route);
      status = refusal.status;
      answer = route?.refuse?.(refusal, request) ?? json({ code: refusal.code, message: refusal.message });
    }
    this.bytesInFlight -= held;
    const counted = `${route?.name ?? 'none'} ${status}`;
    this.answered.set(counted, (this.answered.get(counted) ?? 0) + 1);
    response.writeHead(status, {
      'content-type': answer.type,
      ...(!rest && { 'content-length': Buffer.byteLength(answer.body) }),
      'cache-control': 'no-store',
      'x-content-type-options': 'nosniff',
      [DEDUPLICATES_HEADER]: '1',
      [BATCH_VERSION_HEADER]: '2',
      ...(status === 401 && { 'www-authenticate': 'Bearer' }),
      ...(status === 503 && { 'retry-after': '1' }),
      ...(this.isDraining && { connection: 'close' }),
      ...answer.headers,
    });
    if (!rest) return void response.end(answer.body);
    try {
      await sendParts(response, answer.body, rest);
    } catch (error) {
      // The status has gone out. Only a broken connection can tell the client that this is not the whole answer.
      response.destroy();
      this.refusalFor(error, route);
    }
  }

  private find(method: string | undefined, pathname: string): Route {
    const matches = ({ path }: Route): boolean =>
      path.length > 1 && path.endsWith('/')
        ? pathname.startsWith(path) && pathname !== path
        : [path, `${path}/`].includes(pathname);
    const route = this.routes.find((candidate) => candidate.method === method && matches(candidate));
    if (!route) throw new Refusal(404, 'ResourceNotFound', 'There is no such route');
    return route;
  }

  /** What is not a refusal comes from the store. Its details are for the log, and not for the client. */
  private refusalFor(error: unknown, route: Route | undefined): Refusal {
    const refusal =
      error instanceof Refusal
        ? error
        : new Refusal(503, 'Unavailable', 'The store cannot be used now; try again');
    const { status, code } = refusal;
    const fields = { route: route?.name, status, code };
    // A store says by itself that it is full, and only once.
    if (route && code !== 'StoreFull')
      this.log.problem(status >= 500 ? 'error' : 'warn', `${route.name} ${code}`, messageOf(error), fields);
    return refusal;
  }
}
