import { aggregateOf, isLevel, type PartialAggregate, streamKey } from '../../aggregate/aggregate';
import type { Batch } from '../../aggregate/batch';
import { mergeByName } from '../../aggregate/names';
import { Failure } from '../../delivery/failure';
import { gzip, HttpClient, type HttpOptions, routeUrl, withoutSecrets } from '../../delivery/http';
import type { Reply } from '../../delivery/reply';
import type { Sink, SinkOptions } from '../../delivery/sink';
import { sending } from '../../delivery/sink';
import {
  CUMULATIVE,
  DELTA,
  decodeMessage,
  type MessageName,
  PROTOBUF_TYPE,
  ROUTE,
} from '../../encoding/otlp-schema';
import { inSlices } from '../../util/slices';
import { wait } from '../../util/tasks';
import { isForwarded } from '../slots';
import { endOf, Totals } from '../totals';
import { encodeRequest } from './encode';
import { Instances } from './instances';

/** The options of `otlpSink`. `OTEL_EXPORTER_OTLP_*` apply too. `resourceAttributes` chooses the resource. */
export interface OtlpSinkOptions extends SinkOptions, HttpOptions {
  /** The default is `cumulative`, as in OTel. It is safe to resend, and keeps a total for each series. */
  temporality?: 'cumulative' | 'delta';
  /** The default is `gzip`. */
  compression?: 'gzip' | 'none';
  /** The most series in one request. The default is 200, and a lower limit of the receiver's is learnt. */
  maxPointsPerRequest?: number;
  /** The most buckets in one histogram, for a receiver with a limit. Fewer buckets are less accurate. */
  maxBuckets?: number;
  /** @internal Read so that a variable which asks for gRPC gets a warning. */
  protocol?: 'http/protobuf';
}

/** As in "A maximum of 200 points can be written in a single request". */
const ABOUT_SIZE =
  /(maximum|limit|too many|at most|exceed).*(request|batch)|(request|batch).*(maximum|limit|too |exceed)/i;

/** @internal */
export function createOtlpSink(options: OtlpSinkOptions & { endpoint: string }): Sink {
  const http = new HttpClient(options);
  const url = routeUrl(options.endpoint, ROUTE);
  const isCumulative = options.temporality !== 'delta';
  const isZipped = options.compression !== 'none';
  const totals = new Totals({ keepsSketches: true, running: ['sum'], isContiguous: true });
  const instances = new Instances(withoutSecrets(url), options);
  /** Stand-ins for series that had no value, which a cumulative backend expects to hear of all the same. */
  const idle = new WeakSet<PartialAggregate>();
  /** When each total was last repeated. */
  const repeatedAt = new WeakMap<PartialAggregate, number>();
  const streamOf = ({ source }: Batch, aggregate: PartialAggregate): string =>
    `${source.instance} ${streamKey(aggregate)}`;

  return {
    name: 'otlp',
    destination: withoutSecrets(url),
    sendsResource: true,
    heartbeat: isCumulative ? 'always' : undefined,
    takesEnds: true,
    maxPoints: options.maxPointsPerRequest,
    slotOf: ({ source }) => instances.slotOf(source),
    deduplicates: ({ aggregates }) => aggregates.every(isLevel) || (isCumulative && 'byTotals'),
    *prepare(batch) {
      const streams = yield* mergeByName(batch.aggregates, (aggregate) => streamOf(batch, aggregate));
      const end = endOf(batch.aggregates) || Date.now();
      totals.forgetIdle(end);
      // A forwarded window may come in several batches, so a series is only known to be idle up to its start.
      const isWindow = isForwarded(batch.source) && batch.aggregates.length > 0;
      const idleUntil = isWindow ? batch.aggregates[0].start : end;
      yield inSlices(totals.entries(), ([stream, total]) => {
        if (streams.has(stream) || !stream.startsWith(`${batch.source.instance} `)) return;
        if (isWindow && idleUntil <= Math.max(total.end, repeatedAt.get(total) ?? 0)) return;
        repeatedAt.set(total, idleUntil);
        const standIn = aggregateOf(
          total,
          total.attributes,
          total.start,
          Math.max(idleUntil, total.end),
          total,
        );
        standIn.exemplars = undefined;
        idle.add(standIn);
        streams.set(stream, standIn);
      });
      return [...streams.values()];
    },
    send: sending(function* (batch, attempt) {
      const points: PartialAggregate[] = [];
      yield inSlices(batch.aggregates, (point) => {
        points.push(
          isCumulative && !isLevel(point) && !idle.has(point)
            ? withExemplarsOf(point, totals.with(streamOf(batch, point), point))
            : point,
        );
      });
      const { message, dataPoints } = yield* encodeRequest(
        instances.named(batch.source),
        points,
        isCumulative ? CUMULATIVE : DELTA,
        options.maxBuckets,
      );
      const headers = { 'content-type': PROTOBUF_TYPE, ...(isZipped && { 'content-encoding': 'gzip' }) };
      const body = isZipped ? yield* wait(gzip(message)) : message;
      const reply = yield* http.request({ method: 'POST', url, headers, body, signal: attempt.signal });
      const answer = read(reply, reply.isOk ? 'Response' : 'Status');
      if (!reply.isOk || !answer) throw reply.failure(undefined, answer?.message);
      const { rejectedDataPoints, errorMessage = '' } = Object(answer.partialSuccess);
      if (!(rejectedDataPoints > 0)) return;
      const words = reply.quote(String(errorMessage));
      const cause = `the backend rejected them (${words})`;
      if (rejectedDataPoints >= dataPoints) throw new Failure('refused', cause);
      // The reply does not say which points were taken, so only totals can be sent again.
      if (isCumulative && points.length > 1 && ABOUT_SIZE.test(words)) throw new Failure('tooLarge', cause);
      attempt.drop(Number(rejectedDataPoints), cause);
    }),
    forgetTotals: () => totals.forgetAll(),
    leave: () => instances.leave(),
    close() {
      instances.leave();
      return http.close();
    },
  };
}

/** A total has kept the exemplars of all its windows, but the earlier ones were sent already. */
function withExemplarsOf({ exemplars }: PartialAggregate, total: PartialAggregate): PartialAggregate {
  return total.exemplars === exemplars ? total : { ...total, exemplars };
}

/** Undefined if the reply is not OTLP's. */
function read(reply: Reply, name: MessageName): Record<string, unknown> | undefined {
  const type = reply.header('content-type');
  try {
    if (type.includes('json')) return reply.json();
    return type.includes('protobuf') || (reply.body.length === 0 && !type.includes('html'))
      ? decodeMessage(name, reply.body)
      : undefined;
  } catch {
    return undefined;
  }
}
