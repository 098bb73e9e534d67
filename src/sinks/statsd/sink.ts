import type { StatisticsOptions } from '../../aggregate/statistics';
import { exchange } from '../../delivery/exchange';
import type { Sink, SinkOptions } from '../../delivery/sink';
import { sending } from '../../delivery/sink';
import { sendDatagrams } from '../../delivery/wire/udp';
import type { Variables } from '../../settings/settings';
import { addressOf } from '../address';
import { Collisions } from '../collisions';
import { zeroingEnded } from '../ends';
import { areAllGauges, forEachSeries } from '../figures';
import { grouping, inSlot, isForwarded, Slots } from '../slots';
import { mayMeetOtherHosts, NO_HOST, WarnOnce } from '../warnings';
import { agentEndpoint, constantTags } from './datadog';
import { MAX_DATAGRAM_BYTES, pack } from './datagrams';
import { distributionLines, dogstatsd, plain, timerLine } from './lines';

/** The options of `statsdSink`. */
export interface StatsdSinkOptions extends SinkOptions, StatisticsOptions {
  /** `host:port`. The default is `127.0.0.1:8125`, or for `dogstatsd` the agent that `DD_*` variables name. */
  endpoint?: string;
  /** `dogstatsd` sends attributes as tags, and histograms as distributions unless `statistics` is set. */
  flavor?: 'statsd' | 'dogstatsd';
  /** For `dogstatsd`. False sends one value a line, for a receiver that refuses `name:1:2|d`. The default is true. */
  packValues?: boolean;
  /** For `dogstatsd`: histograms go as `distribution` (`|d`, the default), or as `histogram` (`|h`) for Telegraf. */
  histogramType?: 'distribution' | 'histogram';
}

/** @internal */
export function createStatsdSink(options: StatsdSinkOptions, variables: Variables): Sink {
  const isDog = options.flavor === 'dogstatsd';
  const warnings = new WarnOnce('statsd');
  const endpoint = options.endpoint ?? (isDog ? agentEndpoint(variables, warnings) : 'udp://127.0.0.1');
  const { label, ...address } = addressOf(endpoint, 8125);
  const constants = constantTags(variables);
  const flavor = isDog ? dogstatsd(constants, warnings) : plain;
  // The agent adds the host itself.
  const resourceAttributes = isDog && !constants.has('service') ? ['service.name'] : undefined;
  const collisions = new Collisions((each) => flavor.seriesOf(each).join(''), ['gauge', 'updown'], warnings);
  const slots = new Slots();
  const groupOf = grouping([label, isDog], options, resourceAttributes);
  const lacksHost = mayMeetOtherHosts(label, options) && (!isDog || options.endpoint !== undefined);
  return {
    name: 'statsd',
    destination: label,
    resourceAttributes,
    takesEnds: true,
    maxPoints: 200,
    deduplicates: (batch) => areAllGauges(batch, options),
    slotOf: ({ source, aggregates }) => (aggregates.length > 0 ? slots.slotIn(groupOf(source)) : undefined),
    *prepare({ aggregates, isImmediate }) {
      return isImmediate ? aggregates : yield* collisions.resolve(aggregates);
    },
    send: sending(function* (batch, attempt) {
      const { source, isImmediate } = batch;
      const slot = source.slot ?? slots.slotIn(groupOf(source));
      const lines: string[] = [];
      yield forEachSeries(zeroingEnded(batch), options, attempt, (aggregate, figures) => {
        const shared = flavor.seriesOf(aggregate);
        const sketch = !options.statistics && aggregate.kind === 'histogram' && aggregate.sketch;
        if (sketch && isDog) return lines.push(...distributionLines(...shared, sketch, options));
        if (sketch && isImmediate) return lines.push(timerLine(shared[0], sketch));
        // The daemon adds up the increments of all writers, and keeps only the last value of a gauge.
        const own = slot === 0 ? shared : flavor.seriesOf(inSlot(aggregate, slot));
        if (lacksHost && !isForwarded(source) && figures.some(({ isIncrement }) => !isIncrement))
          warnings.say('host', NO_HOST);
        return lines.push(
          ...figures.map((figure) => flavor.line(...(figure.isIncrement ? shared : own), figure)),
        );
      });
      const datagrams = pack(lines, '\n', MAX_DATAGRAM_BYTES);
      yield exchange({ kind: 'udp', ...address, datagrams }, label, attempt.signal, sendDatagrams);
    }),
    leave: () => slots.leave(),
    close: () => slots.leave(),
  };
}
