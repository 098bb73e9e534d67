import type { Batch } from '../../aggregate/batch';
import { Failure } from '../../delivery/failure';
import { HttpClient, type HttpOptions, routeUrl, withoutSecrets } from '../../delivery/http';
import type { Reply } from '../../delivery/reply';
import type { Deduplication, Sink, SinkOptions } from '../../delivery/sink';
import { sending } from '../../delivery/sink';
import { run, type Task } from '../../util/tasks';
import { BATCH_VERSION_HEADER, DEDUPLICATES_HEADER, REQUEST_ID_HEADER, SENT_AT_HEADER } from '../extension';
import { isForwarded, Slots } from '../slots';
import { isLocal, WarnOnce } from '../warnings';
import { encodeWhole, type ServerKind } from './whole';
import { encodeBody, ROUTE, wireName } from './wire';

/** The options of `dattssSink`. */
export interface DattssSinkOptions extends SinkOptions, HttpOptions {
  /** The DaTtSs key, or a token of `otel-sketch serve`. The default is `DUMMY`. */
  authKey?: string;
  /** The name of this process. The default is the resource's `service.name`. */
  process?: string;
  /** The share of values below `bot`, and above `top`. The default is 0.1. */
  percentile?: number;
}

/**
 * The 2012 server wipes a name whose uptime falls, so each process needs its own. All sinks of a process have one
 * uptime and share their slots. The protocol has no times, so what is sent from a spool goes out as this process's.
 */
const slots = new Slots();

/** For a name that several hosts may use, whose uptimes would wipe one another's counts. */
const STEADY_UPTIME = 1;

const SHARED_NAME =
  'other hosts may use this process name too, so no uptime is sent, and the server shows the gauges of whichever ' +
  'sent last. Give each host its own name with the option process.';

function kindOf(reply: Reply): ServerKind {
  if (reply.header(DEDUPLICATES_HEADER) === '') return 'original';
  return Number(reply.header(BATCH_VERSION_HEADER)) >= 2 ? 2 : 1;
}

/** @internal */
export function createDattssSink(
  options: DattssSinkOptions & Required<Pick<DattssSinkOptions, 'endpoint' | 'authKey' | 'percentile'>>,
): Sink {
  const http = new HttpClient(options);
  const url = routeUrl(options.endpoint, ROUTE);
  url.searchParams.set('auth', options.authKey);
  const destination = withoutSecrets(url);
  const warnings = new WarnOnce('dattss');
  const mayShareName = options.process === undefined && !isLocal(destination);
  let server: ServerKind = 'unknown';
  const nameOf = ({ source }: Batch): string =>
    options.process ?? String(source.resource['service.name'] ?? '');

  const isOurs = (): boolean => server === 1 || server === 2;

  /** Our server knows each writer, and would take a name with a slot for another service. */
  function slotOf({ source }: Batch, name: string): number {
    return isOurs() || isForwarded(source) ? 0 : slots.slotIn([destination, options.authKey, name]);
  }

  function* commit(batch: Batch, signal: AbortSignal, id?: string): Task {
    const name = wireName(nameOf(batch) || 'noname');
    if (server === 'unknown' && batch.aggregates.length > 0 && slotOf(batch, name) > 0)
      yield* ask(batch, signal);
    const slot = slotOf(batch, name);
    const envelope = {
      nam: slot === 0 ? name : `${name}.slot:${slot}`,
      upt: mayShareName || isForwarded(batch.source) ? STEADY_UPTIME : process.uptime(),
      otelSketch: yield* encodeWhole(batch, name, server),
    };
    const body = yield* encodeBody(
      batch,
      envelope,
      options.percentile,
      server === 'original' ? warnings : undefined,
    );
    const headers = {
      'content-type': 'application/json',
      [SENT_AT_HEADER]: String(Date.now()),
      ...(id && { [REQUEST_ID_HEADER]: id }),
    };
    const reply = yield* http.request({ method: 'PUT', url, headers, body, signal, secret: options.authKey });
    if (reply.isOk && reply.json().ok === true) {
      server = kindOf(reply);
      if (server === 'original' && mayShareName && !isForwarded(batch.source))
        warnings.say('host', SHARED_NAME);
      return;
    }
    // An older server has taken the place of the one that read version 2.
    if (server === 2 && reply.status === 400 && kindOf(reply) === 1) {
      server = 1;
      return yield* commit(batch, signal, id);
    }
    // The original servers answer a bad key and a bad body with statuses that mean something else.
    const text = reply.status >= 500 ? reply.body.toString() : '';
    if (/Forbidden|AuthenticationError/.test(text)) throw reply.failure('credential');
    throw reply.failure(/malformed request/i.test(text) ? 'refused' : undefined);
  }

  /** An empty commit harms no server, and its reply tells which kind this one is. */
  function* ask({ source }: Batch, signal: AbortSignal): Task {
    try {
      yield* commit({ source, aggregates: [] }, signal);
    } catch (error) {
      // Whatever became of it, it had none of the data.
      const isUncertain = error instanceof Failure && error.kind === 'uncertain';
      throw isUncertain ? new Failure('unsent', error.message, error.retryAfterMillis) : error;
    }
  }

  function* askWhetherItDeduplicates(batch: Batch, signal: AbortSignal): Task<Deduplication> {
    if (server === 'unknown') yield* ask(batch, signal);
    return isOurs() && 'byId';
  }

  return {
    name: 'dattss',
    destination,
    takesEnds: true,
    heartbeat: 'always',
    // A body stays well below the 1 MB that the original servers read.
    maxPoints: 500,
    // A heartbeat from before the resource is known would announce a process that does not exist.
    send: sending(function* (batch, { id, signal }) {
      if (batch.aggregates.length > 0 || nameOf(batch)) yield* commit(batch, signal, id);
    }),
    deduplicates: (batch, signal) => run(askWhetherItDeduplicates(batch, signal)),
    leave: () => slots.leave(),
    close: () => http.close(),
  };
}
