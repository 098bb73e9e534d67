import type { Batch } from '../../aggregate/batch';
import { HttpClient, type HttpOptions, routeUrl, withoutSecrets } from '../../delivery/http';
import type { Sink, SinkOptions } from '../../delivery/sink';
import { sending } from '../../delivery/sink';
import { run, type Task } from '../../util/tasks';
import { DEDUPLICATES_HEADER, REQUEST_ID_HEADER, SENT_AT_HEADER } from '../extension';
import { encodeBody, ROUTE } from './wire';

/** The options of `dattssSink`. */
export interface DattssSinkOptions extends SinkOptions, HttpOptions {
  /** The DaTtSs key, or a token of `otel-sketch serve`. The default is `DUMMY`. */
  authKey?: string;
  /** The name of this process. The default is the resource's `service.name`. */
  process?: string;
  /** The share of values below `bot`, and above `top`. The default is 0.1. */
  percentile?: number;
}

/** @internal */
export function createDattssSink(
  options: DattssSinkOptions & Required<Pick<DattssSinkOptions, 'endpoint' | 'authKey' | 'percentile'>>,
): Sink {
  const http = new HttpClient(options);
  const url = routeUrl(options.endpoint, ROUTE);
  url.searchParams.set('auth', options.authKey);
  let deduplicates: boolean | undefined;
  const nameOf = ({ source }: Batch): string =>
    options.process ?? String(source.resource['service.name'] ?? '');

  function* commit(batch: Batch, signal: AbortSignal, id?: string): Task {
    const body = yield* encodeBody(batch, nameOf(batch) || 'noname', options.percentile);
    const headers = {
      'content-type': 'application/json',
      [SENT_AT_HEADER]: String(Date.now()),
      ...(id && { [REQUEST_ID_HEADER]: id }),
    };
    const reply = yield* http.request({ method: 'PUT', url, headers, body, signal, secret: options.authKey });
    if (reply.isOk && reply.json().ok === true) {
      deduplicates = reply.header(DEDUPLICATES_HEADER) !== '';
      return;
    }
    // The original servers answer a bad key and a bad body with statuses that mean something else.
    const text = reply.status >= 500 ? reply.body.toString() : '';
    if (/Forbidden|AuthenticationError/.test(text)) throw reply.failure('credential');
    throw reply.failure(/malformed request/i.test(text) ? 'refused' : undefined);
  }

  /** An empty commit harms no server, and its reply tells which kind this one is. */
  function* askWhetherItDeduplicates({ source }: Batch, signal: AbortSignal): Task<boolean> {
    if (deduplicates === undefined) yield* commit({ source, aggregates: [] }, signal);
    return deduplicates === true;
  }

  return {
    name: 'dattss',
    destination: withoutSecrets(url),
    heartbeat: 'always',
    // A body stays well below the 1 MB that the original servers read.
    maxPoints: 500,
    // A heartbeat from before the resource is known would announce a process that does not exist.
    send: sending(function* (batch, { id, signal }) {
      if (batch.aggregates.length > 0 || nameOf(batch)) yield* commit(batch, signal, id);
    }),
    deduplicates: (batch, signal) => run(askWhetherItDeduplicates(batch, signal)),
    close: () => http.close(),
  };
}
