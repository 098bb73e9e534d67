import type { StatisticsOptions } from '../../aggregate/statistics';
import { exchange } from '../../delivery/exchange';
import type { Sink, SinkOptions } from '../../delivery/sink';
import { sending } from '../../delivery/sink';
import { sendDatagrams } from '../../delivery/wire/udp';
import { addressOf } from '../address';
import { areAllGauges, forEachSeries, mergingBy } from '../figures';
import { MAX_DATAGRAM_BYTES, pack } from './datagrams';
import { distributionLines, dogstatsd, plain, timerLine } from './lines';

/** The options of `statsdSink`. */
export interface StatsdSinkOptions extends SinkOptions, StatisticsOptions {
  /** `host:port`. The default is `127.0.0.1:8125`. */
  endpoint?: string;
  /** `dogstatsd` sends attributes as tags, and histograms as distributions unless `statistics` is set. */
  flavor?: 'statsd' | 'dogstatsd';
}

/** @internal */
export function createStatsdSink(options: StatsdSinkOptions & { endpoint: string }): Sink {
  const { label, ...address } = addressOf(options.endpoint, 8125);
  const isDog = options.flavor === 'dogstatsd';
  const flavor = isDog ? dogstatsd : plain;
  const mergeCollisions = mergingBy((aggregate) => flavor.seriesOf(aggregate).join(''));
  return {
    name: 'statsd',
    destination: label,
    // The agent adds the host itself.
    resourceAttributes: isDog ? ['service.name'] : undefined,
    maxPoints: 200,
    deduplicates: (batch) => areAllGauges(batch, options),
    *prepare(batch) {
      return batch.isImmediate ? batch.aggregates : yield* mergeCollisions(batch);
    },
    send: sending(function* ({ aggregates, isImmediate }, attempt) {
      const lines: string[] = [];
      yield forEachSeries(aggregates, options, attempt, (aggregate, figures) => {
        const [name, tags] = flavor.seriesOf(aggregate);
        const sketch = !options.statistics && aggregate.kind === 'histogram' && aggregate.sketch;
        if (sketch && isDog) lines.push(...distributionLines(name, tags, sketch));
        else if (sketch && isImmediate) lines.push(timerLine(name, sketch));
        else lines.push(...figures.map((figure) => flavor.line(name, tags, figure)));
      });
      const datagrams = pack(lines, '\n', MAX_DATAGRAM_BYTES);
      yield exchange({ kind: 'udp', ...address, datagrams }, label, attempt.signal, sendDatagrams);
    }),
  };
}
