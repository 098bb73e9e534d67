import { isLevel, type PartialAggregate, renamed } from '../../aggregate/aggregate';
import type { Source } from '../../aggregate/batch';
import { PRESETS, type Published, type StatisticsOptions, type Summary } from '../../aggregate/statistics';
import { gzip, HttpClient, type HttpOptions, routeUrl, withoutSecrets } from '../../delivery/http';
import type { Sink, SinkOptions } from '../../delivery/sink';
import { sending } from '../../delivery/sink';
import { DEFAULT_TIMEOUT_MILLIS } from '../../delivery/sink-caller';
import { withTimeout } from '../../delivery/time';
import { inSlices } from '../../util/slices';
import { run, type Task, wait } from '../../util/tasks';
import { Collisions } from '../collisions';
import { zeroingEnded } from '../ends';
import { areAllGauges, forEachSeries, WHO } from '../figures';
import { grouping, inSlot, isForwarded, Slots } from '../slots';
import { endOf, Totals } from '../totals';
import { WarnOnce } from '../warnings';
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
/** Leaves a millisecond between two points for the zero of a reset. */
const ORDER_GAP_MILLIS = 2;

function endingAt(aggregate: PartialAggregate, end: number): PartialAggregate {
  const moved = renamed(aggregate, aggregate.name);
  moved.start += end - moved.end;
  moved.end = end;
  return moved;
}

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
  const totals = new Totals({ keepsSketches: false, running: ['sum', 'sumSquares'] });
  const seriesOf = ({ name, attributes }: PartialAggregate): string =>
    JSON.stringify([metricName(name, ''), dimensionsOf(defaults, attributes)]);
  const collisions = new Collisions(seriesOf, ['counter', 'gauge', 'updown'], new WarnOnce('signalfx'));
  const destination = withoutSecrets(routeUrl(base, DATAPOINT_ROUTE));
  // SignalFx takes a series only in order. So what another process has left in the spool goes out in the slot of
  // this one, and not in its own, which a third may hold by now.
  const slots = new Slots();
  const groupOf = grouping([destination, defaults], options, WHO);
  let sentUpTo = 0;
  let hadPredecessor: boolean | undefined;

  /** Counts that are older than what was sent would be dropped in silence, so they are dated just after it. */
  function* inOrder(aggregates: PartialAggregate[]): Task<PartialAggregate[]> {
    const ordered: PartialAggregate[] = [];
    yield inSlices(aggregates, (aggregate) => {
      const isLate = aggregate.end < sentUpTo + ORDER_GAP_MILLIS && !isLevel(aggregate);
      ordered.push(isLate ? endingAt(aggregate, sentUpTo + ORDER_GAP_MILLIS) : aggregate);
    });
    sentUpTo = Math.max(sentUpTo, endOf(ordered));
    return ordered;
  }

  /** Whether SignalFx may hold an earlier running total of a series that starts now. */
  function mayFollowTotal(source: Source): boolean {
    if (hadPredecessor === undefined) {
      hadPredecessor = slots.readNote(groupOf(source)) !== undefined;
      slots.writeNote(groupOf(source), new Uint8Array());
    }
    return hadPredecessor || totals.hasForgotten;
  }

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
    destination,
    takesEnds: true,
    resourceAttributes: WHO,
    maxPoints: 300,
    deduplicates: (batch) => areAllGauges(batch, publishing),
    *prepare({ source, aggregates }) {
      const resolved = yield* collisions.resolve(aggregates);
      return isForwarded(source) ? resolved : yield* inOrder(resolved);
    },
    send: sending(function* (batch, attempt) {
      const slot = slots.slotIn(groupOf(batch.source));
      const points: Record<string, object[]> = {};
      totals.forgetIdle(endOf(batch.aggregates));
      yield forEachSeries(zeroingEnded(batch), publishing, attempt, (aggregate, figures) => {
        const dimensions = dimensionsOf(defaults, inSlot(aggregate, slot).attributes);
        const end = Math.round(aggregate.end);
        const add = (type: string, suffix: string, value: number | undefined, timestamp = end): void => {
          if (value === undefined) return;
          points[type] ??= [];
          points[type].push({ metric: metricName(aggregate.name, suffix), value, dimensions, timestamp });
        };
        for (const { suffix, value, isIncrement } of figures)
          add(isIncrement ? 'counter' : 'gauge', suffix, value);
        if (options.statistics || aggregate.kind !== 'histogram') return;
        const { count, sum, sumSquares } = totals.with(`${slot} ${seriesOf(aggregate)}`, aggregate);
        // SignalFx sees a reset only where a total falls.
        const isReset = totals.beganWith(aggregate) && mayFollowTotal(batch.source);
        for (const [suffix, value] of Object.entries({ count, sum, sumsquare: sumSquares })) {
          if (isReset && value !== undefined) add('cumulative_counter', suffix, 0, end - 1);
          add('cumulative_counter', suffix, value);
        }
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
    forgetTotals: () => totals.forgetAll(),
    leave: () => slots.leave(),
    close() {
      slots.leave();
      return http.close();
    },
  };
}
