import type { PartialAggregate } from '../../aggregate/aggregate';
import { PRESETS, type Published, type StatisticsOptions, type Summary } from '../../aggregate/statistics';
import { DEFAULT_TIMEOUT_MILLIS } from '../../delivery/courier';
import { gzip, HttpClient, type HttpOptions, routeUrl, withoutSecrets } from '../../delivery/http';
import type { Sink, SinkOptions } from '../../delivery/sink';
import { sending } from '../../delivery/sink';
import { withTimeout } from '../../delivery/time';
import { run, type Task, wait } from '../../util/tasks';
import { areAllGauges, forEachSeries, mergingBy, WHO } from '../figures';
import { endOf, Totals } from '../totals';
import { encodeEvents, type SignalfxEvent } from './events';
import { dimensionsOf, metricName } from './names';

/** The options of `signalfxSink`. Give `realm` or `endpoint`. */
export interface SignalfxSinkOptions extends SinkOptions, HttpOptions, StatisticsOptions {
  /** The default is `us0`. */
  realm?: string;
  /** An ingest token. The default is `SIGNALFX_TOKEN`; without one the sink is off. */
  token?: string;
  /** Added to every data point and event. */
  dimensions?: Readonly<Record<string, string>>;
}

/** A sink that can send events too. */
export interface SignalfxSink extends Sink {
  /** Sends up to 1,000 events now, in one try. Rejects with the cause if that fails. */
  sendEvents(events: readonly SignalfxEvent[]): Promise<void>;
}

const ROLLING_BUCKET_QUANTILES = [0.25, 0.5, 0.9, 0.99];
const DATAPOINT_ROUTE = '/v2/datapoint';

/** A RollingBucket's gauges. Its count and sums are cumulative, and are added apart. */
function rollingBucket(summary: Summary): Published {
  return summary.kind === 'histogram'
    ? { min: summary.min, max: summary.max, ...summary.quantiles }
    : PRESETS.standard(summary);
}

/** @internal */
export function createSignalfxSink(options: SignalfxSinkOptions): SignalfxSink {
  const {
    realm = 'us0',
    endpoint = `https://ingest.${realm}.signalfx.com`,
    token = '',
    dimensions: defaults = {},
  } = options;
  if (!token) throw new Error('it needs a token, as in SIGNALFX_TOKEN');
  const base = endpoint.replace(/\/v2\/datapoint\/?$/, '');
  const publishing = {
    statistics: options.statistics ?? rollingBucket,
    quantiles: options.quantiles ?? ROLLING_BUCKET_QUANTILES,
  };
  const http = new HttpClient(options);
  const totals = new Totals({ keepsSketches: false });
  const seriesOf = ({ name, attributes }: PartialAggregate): string =>
    JSON.stringify([metricName(name, ''), dimensionsOf(defaults, attributes)]);

  function* post(client: HttpClient, route: string, json: string, signal: AbortSignal): Task {
    const headers = { 'content-type': 'application/json', 'content-encoding': 'gzip', 'x-sf-token': token };
    const body = yield* wait(gzip(json));
    const reply = yield* client.request({
      method: 'POST',
      url: routeUrl(base, route),
      headers,
      body,
      signal,
      secret: token,
    });
    if (!reply.isOk || !/^\s*"?OK"?\s*$/.test(reply.body.toString())) throw reply.failure();
  }

  return {
    name: 'signalfx',
    destination: withoutSecrets(routeUrl(base, DATAPOINT_ROUTE)),
    resourceAttributes: WHO,
    maxPoints: 300,
    deduplicates: (batch) => areAllGauges(batch, publishing),
    prepare: mergingBy(seriesOf),
    send: sending(function* ({ aggregates }, attempt) {
      const points: Record<string, object[]> = {};
      totals.forgetIdle(endOf(aggregates));
      yield forEachSeries(aggregates, publishing, attempt, (aggregate, figures) => {
        const dimensions = dimensionsOf(defaults, aggregate.attributes);
        const add = (type: string, suffix: string, value: number | undefined): void => {
          if (value === undefined) return;
          points[type] ??= [];
          points[type].push({
            metric: metricName(aggregate.name, suffix),
            value,
            dimensions,
            timestamp: Math.round(aggregate.end),
          });
        };
        for (const { suffix, value, isIncrement } of figures)
          add(isIncrement ? 'counter' : 'gauge', suffix, value);
        if (options.statistics || aggregate.kind !== 'histogram') return;
        const { count, sum, sumSquares } = totals.with(seriesOf(aggregate), aggregate);
        for (const [suffix, value] of Object.entries({ count, sum, sumsquare: sumSquares }))
          add('cumulative_counter', suffix, value);
      });
      yield* post(http, DATAPOINT_ROUTE, JSON.stringify(points), attempt.signal);
    }),
    async sendEvents(events) {
      const json = encodeEvents(events, defaults);
      // A connection of its own: the other one may be busy with a request that hangs.
      const client = new HttpClient(options);
      const millis = options.timeoutMillis ?? DEFAULT_TIMEOUT_MILLIS;
      await withTimeout(millis, (signal) => run(post(client, '/v2/event', json, signal))).finally(() =>
        client.close(),
      );
    },
    close: () => http.close(),
  };
}
