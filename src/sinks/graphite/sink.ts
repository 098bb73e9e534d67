import { connect } from 'node:net';
import type { PartialAggregate } from '../../aggregate/aggregate';
import type { StatisticsOptions } from '../../aggregate/statistics';
import { networkFailure } from '../../delivery/failure';
import type { Sink, SinkOptions } from '../../delivery/sink';
import { sending } from '../../delivery/sink';
import { inSlices } from '../../util/slices';
import { restricted } from '../../util/text';
import { type Address, addressOf } from '../address';
import { dotted, dottedPath, withSuffix } from '../dotted';
import { forEachSeries, mergingBy, WHO } from '../figures';
import { type TagRules, tagsOf } from '../tags';
import { endOf, Totals } from '../totals';

/** The options of `graphiteSink`. Set `flushIntervalMillis` (60,000) to the finest step of Carbon's retention. */
export interface GraphiteSinkOptions extends SinkOptions, StatisticsOptions {
  /** `host:port`. The default is `localhost:2003`. */
  endpoint?: string;
  /** Send attributes as tags (`name;key=value`), and not as levels of the name. */
  tagged?: boolean;
}

/** How long to wait for a relay that has all the lines, and keeps its side of the connection open. */
const LINGER_MILLIS = 2000;

const TAG_RULES: TagRules = {
  // Graphite keeps the metric's name in the tag `name`.
  key: (key) => (key === 'name' ? '_name' : restricted(key, /[^\w.-]+/g, 100)),
  value: (value) => restricted(value, /[^!-~]+|;|^~|["{}\\]/g, 200),
  maxTags: 64,
  maxBytes: 8000,
};

/** @internal */
export function createGraphiteSink(options: GraphiteSinkOptions & { endpoint: string }): Sink {
  const address = addressOf(options.endpoint, 2003);
  const slotMillis = Math.max(options.flushIntervalMillis ?? 0, 1000);
  const slots = new Totals();
  const pathOf = (aggregate: PartialAggregate): [path: string, tags: string] =>
    options.tagged
      ? [
          dotted(aggregate.name),
          tagsOf(aggregate.attributes, TAG_RULES)
            .map(([key, value]) => `;${key}=${value}`)
            .join(''),
        ]
      : [dottedPath(aggregate), ''];

  return {
    name: 'graphite',
    destination: address.label,
    resourceAttributes: options.tagged ? WHO : undefined,
    // A second point in one slot replaces the first.
    deduplicates: () => true,
    prepare: mergingBy((aggregate) => pathOf(aggregate).join('')),
    send: sending(function* ({ aggregates }, attempt) {
      // For the same reason, what follows an early flush within one slot must carry that flush too.
      slots.forgetIdle(endOf(aggregates), endOf(aggregates) % slotMillis);
      const whole: PartialAggregate[] = [];
      yield inSlices(aggregates, (aggregate) => {
        whole.push(
          slots.with(
            `${Math.floor(aggregate.end / slotMillis)} ${aggregate.kind} ${pathOf(aggregate)}`,
            aggregate,
          ),
        );
      });
      let lines = '';
      yield forEachSeries(whole, options, attempt, (aggregate, figures) => {
        const [path, tags] = pathOf(aggregate);
        const seconds = Math.floor(aggregate.end / 1000);
        for (const { suffix, value } of figures)
          lines += `${withSuffix(path, suffix)}${tags} ${value} ${seconds}\n`;
      });
      yield transmit(address, lines, attempt.signal);
    }),
  };
}

/**
 * Carbon acknowledges nothing, but it closes its side once it has read all that came before our end. So
 * each request has a connection of its own, and the next waits until Carbon has caught up.
 */
function transmit({ host, port, label }: Address, lines: string, signal: AbortSignal): Promise<void> {
  return new Promise((resolve, reject) => {
    let isConnected = false;
    let linger: NodeJS.Timeout | undefined;
    const socket = connect({ host, port, signal, allowHalfOpen: true }).unref();
    const settle = (error?: unknown): void => {
      clearTimeout(linger);
      socket.destroy();
      if (error) reject(networkFailure(signal.reason ?? error, label, isConnected));
      else resolve();
    };
    socket.on('connect', () => {
      isConnected = true;
      socket.end(lines);
    });
    socket.on('finish', () => {
      linger = setTimeout(settle, LINGER_MILLIS).unref();
    });
    socket.on('data', () => settle(new Error('it answered, which Carbon never does: check the port')));
    socket.on('end', () => settle(socket.writableLength > 0 && new Error('it closed the connection early')));
    socket.on('error', settle);
  });
}
