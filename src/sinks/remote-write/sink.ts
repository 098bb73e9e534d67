import type { Batch } from '../../aggregate/batch';
import type { Failure } from '../../delivery/failure';
import { HttpClient, type HttpOptions, routeUrl, withoutSecrets } from '../../delivery/http';
import type { Reply } from '../../delivery/reply';
import { type Attempt, type Sink, type SinkOptions, sending } from '../../delivery/sink';
import { inSlices } from '../../util/slices';
import type { Task } from '../../util/tasks';
import type { PrometheusOptions } from '../prometheus/options';
import { WarnOnce } from '../warnings';
import { encodeRequest } from './encode';
import { snappy } from './snappy';
import { STEPS, type Step, Stream } from './stream';
import { Targets } from './targets';

/** Prometheus's own. Other backends have other routes, so an endpoint with a path is used as it is. */
const ROUTE = '/api/v1/write';
const HEADERS = {
  'content-type': 'application/x-protobuf',
  'content-encoding': 'snappy',
  'x-prometheus-remote-write-version': '0.1.0',
};
/** What Prometheus answers, for a whole request, until that feature is turned on. */
const NATIVE_IS_OFF = 'native histograms are disabled';
const NATIVE_RETRY_MILLIS = 600_000;
/** The statuses of 4xx that blame the address, the credential, the size or the moment, and not the samples. */
const NOT_OF_SAMPLES = [401, 403, 404, 405, 407, 408, 413, 415, 429];

/** The options of `remoteWriteSink`. An `endpoint` without a path gets `/api/v1/write`. */
export interface RemoteWriteSinkOptions extends SinkOptions, HttpOptions, PrometheusOptions {}

/** @internal */
export function createRemoteWriteSink(options: RemoteWriteSinkOptions & { endpoint: string }): Sink {
  const given = new URL(options.endpoint);
  const url = given.pathname === '/' ? routeUrl(options.endpoint, ROUTE) : given;
  const http = new HttpClient(options);
  const targets = new Targets(withoutSecrets(url), options);
  const warnings = new WarnOnce('remotewrite');
  let classicUntil = 0;

  /** False if the same step is to be sent again, in another form. */
  function* write(streams: Stream[], step: Step, { signal }: Attempt): Task<boolean> {
    const histograms = performance.now() < classicUntil ? 'classic' : options.histograms;
    const body = yield* snappy(yield* encodeRequest(streams, step, { ...options, histograms }));
    const reply = yield* http.request({ method: 'POST', url, headers: HEADERS, body, signal });
    if (reply.isOk && !reply.isPage()) return true;
    if (histograms === 'classic' || !reply.body.includes(NATIVE_IS_OFF)) throw failureOf(reply);
    warnings.say('native', `${reply.from} says that ${NATIVE_IS_OFF}, so it gets only classic buckets`);
    classicUntil = performance.now() + NATIVE_RETRY_MILLIS;
    return false;
  }

  function* send({ source, aggregates }: Batch, attempt: Attempt): Task {
    const target = targets.of(source);
    const streams = new Set<Stream>();
    const causes: string[] = [];
    yield inSlices(aggregates, (point) => {
      const outcome = target.take(point, source);
      if (outcome instanceof Stream) streams.add(outcome);
      else if (outcome) causes.push(outcome);
    });
    const owing = (step: Step): Stream[] => [...streams].filter(({ owed }) => owed[step]);
    const [step = 'value', ...later] = STEPS.filter((each) => owing(each).length > 0);
    // What was taken before is sent again to learn whether the backend works.
    const due = owing(step).length > 0 ? owing(step) : [...streams].filter(({ series }) => !series.hasEnded);
    const isTaken = yield* write(due, step, attempt);
    if (isTaken) for (const stream of due) stream.taken(step);
    if (!isTaken || later.length > 0) attempt.continueAt(attempt.cursor + 1);
    else if (causes.length > 0) attempt.drop(causes.length, causes[0]);
  }

  return {
    name: 'remotewrite',
    destination: withoutSecrets(url),
    heartbeat: 'always',
    takesEnds: true,
    takesMinutes: true,
    maxPoints: 500,
    slotOf: ({ source }) => targets.slotOf(source),
    deduplicates: () => 'byTotals',
    *prepare(batch) {
      const time = targets.timeOf(batch);
      return time === undefined ? [] : yield* targets.of(batch.source).complete(batch, time);
    },
    send: sending(send),
    forgetTotals: () => targets.forgetAll(),
    leave: () => targets.leave(),
    close() {
      targets.leave();
      return http.close();
    },
  };
}

/** The specification has a 5xx tried again, and samples that got a 4xx not. Thanos answers 409 to old ones. */
function failureOf(reply: Reply): Failure {
  const isRefusal = reply.status >= 400 && reply.status < 500 && !NOT_OF_SAMPLES.includes(reply.status);
  return isRefusal ? reply.failure('refused') : reply.failure();
}
