import { Failure } from '../../delivery/failure';
import { gzip, HttpClient, type HttpOptions, routeUrl, withoutSecrets } from '../../delivery/http';
import type { Reply } from '../../delivery/reply';
import type { Attempt, Sink, SinkOptions } from '../../delivery/sink';
import { sending } from '../../delivery/sink';
import { encodeBatchInSlices } from '../../encoding/codec';
import { isBlocking, later } from '../../util/loop';
import { run, type Task, wait } from '../../util/tasks';
import { messageOf } from '../../util/text';
import { SENT_AT_HEADER } from '../extension';
import { type Configurer, ROTATE_MILLIS, staticConfigurer } from './configurer';
import type { Secret } from './jwt';
import { PROJECT_NAME } from './project';
import { ACCEPTED, encodePlain, REQUEST_ID_HEADER, ROUTE, SKETCH_TYPES } from './wire';

/** The options of `statsumSink`. Give at most one of `secret`, `token` and `configurer`. */
export interface StatsumSinkOptions extends SinkOptions, HttpOptions {
  /** Letters, digits, `_` and `-`. The default is `default`. */
  project?: string;
  /** The server's JWT secret, with which the sink signs its own tokens. */
  secret?: Secret;
  /** A ready token. */
  token?: string;
  /** Fetches the server's address and a token. */
  configurer?: Configurer;
  /** For a server that takes no sketches: the share of values to send. A series' min and max are always sent. Use one ratio for the whole fleet. */
  sampleRatio?: number;
}

interface Access {
  url: URL;
  token: string;
  expires: number;
}

/** A request costs as much as some hundred points, and these are at most about 1 MB. */
const MAX_POINTS = 4000;
const MAX_VALUES_A_REQUEST = 10_000;
/** After a 415, how long to wait before offering that format again. */
const REFUSED_MILLIS = 3_600_000;
/** The cursor of a part. In plain JSON, the values of its first series that were already sent are added. */
const [AS_SKETCHES, AS_PLAIN] = [0, 1];

/** @internal */
export function createStatsumSink(
  options: StatsumSinkOptions & Required<Pick<StatsumSinkOptions, 'endpoint' | 'project'>>,
): Sink {
  const { endpoint, project, secret, sampleRatio = 1 } = options;
  const http = new HttpClient(options);
  const configurer = options.configurer ?? (secret && staticConfigurer(endpoint, secret));
  let access: Access | undefined;
  let wasRefused = false;
  /** Until when each version of our batch is not offered. */
  const refusedUntil = { 1: 0, 2: 0 };
  let maxValues = MAX_VALUES_A_REQUEST;

  function* configure(): Task<Access> {
    try {
      const config = configurer ? yield* wait(configurer(project)) : { token: options.token ?? 'DUMMY' };
      if (typeof config?.token !== 'string') throw new Error('it gave no token');
      if (!PROJECT_NAME.test(config.project ?? project)) throw new Error('it gave no valid project');
      const url = routeUrl(config.baseUrl ?? endpoint, ROUTE + (config.project ?? project));
      const expires = new Date(config.expires ?? NaN).getTime() || Date.now() + ROTATE_MILLIS;
      return { url, token: config.token, expires };
    } catch (error) {
      throw new Failure('unsent', `the configurer failed: ${messageOf(error)}`);
    }
  }

  // The process may end before the first request, and an asynchronous configurer cannot be asked then.
  let askedAhead: Promise<Access> | undefined;
  const askAhead = (): void => {
    askedAhead = run(configure());
    askedAhead.catch(() => {});
  };
  const cancelAsking = options.configurer ? later(askAhead, 0) : undefined;

  function* currentAccess(): Task<Access> {
    cancelAsking?.();
    const ahead = askedAhead;
    askedAhead = undefined;
    if (ahead) access = yield* wait(ahead);
    // At exit a configurer may be unable to answer, and a token outlives the time at which it is replaced.
    const isStale = access && Date.now() >= access.expires && !(isBlocking() && options.configurer);
    if (!access || isStale) access = yield* configure();
    return access;
  }

  function* post(body: string | Uint8Array, typed: Record<string, string>, attempt: Attempt): Task<Reply> {
    const { url, token } = yield* currentAccess();
    const headers = {
      ...typed,
      // Exactly this: a comma in it hangs the original server.
      accept: 'application/json',
      authorization: `bearer ${token}`,
      [REQUEST_ID_HEADER]: attempt.id,
      [SENT_AT_HEADER]: String(Date.now()),
    };
    const reply = yield* http.request({
      method: 'POST',
      url,
      headers,
      body,
      signal: attempt.signal,
      secret: token,
    });
    const hadBeenRefused = wasRefused;
    wasRefused = reply.status === 401 || reply.status === 403;
    if (wasRefused) access = undefined;
    return wasRefused && !hadBeenRefused && configurer ? yield* post(body, typed, attempt) : reply;
  }

  function expectAccepted(reply: Reply): void {
    const { code } = reply.json();
    // A wrong project is a wrong setting, and no fault of the data.
    if (!reply.isOk || code !== ACCEPTED)
      throw reply.failure(code === 'InvalidProject' ? 'unsent' : undefined);
  }

  return {
    name: 'statsum',
    destination: withoutSecrets(routeUrl(endpoint, ROUTE + project)),
    takesEnds: true,
    takesEncoded: true,
    maxPoints: MAX_POINTS,
    heartbeat: 'announcing',
    deduplicates: () => 'byId',
    send: sending(function* (batch, attempt) {
      if (attempt.cursor === AS_SKETCHES) {
        for (const version of [2, 1] as const) {
          if (Date.now() < refusedUntil[version]) continue;
          const typed = { 'content-type': SKETCH_TYPES[version], 'content-encoding': 'gzip' };
          const zipped = yield* wait(gzip(yield* encodeBatchInSlices(batch, version)));
          const reply = yield* post(zipped, typed, attempt);
          if (reply.status !== 415) return expectAccepted(reply);
          refusedUntil[version] = Date.now() + REFUSED_MILLIS;
        }
        return attempt.continueAt(AS_PLAIN);
      }
      const { body, rest } = encodePlain(batch.aggregates, sampleRatio, attempt.cursor - AS_PLAIN, maxValues);
      const reply = yield* post(body, { 'content-type': 'application/json' }, attempt);
      if (reply.status === 413 && maxValues > 1) {
        maxValues >>= 1;
        return attempt.continueAt(attempt.cursor);
      }
      expectAccepted(reply);
      if (rest) attempt.continueAt(AS_PLAIN + rest.skip, rest.at);
    }),
    close: () => http.close(),
  };
}
