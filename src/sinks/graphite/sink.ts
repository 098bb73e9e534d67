import type { PartialAggregate } from '../../aggregate/aggregate';
import type { StatisticsOptions } from '../../aggregate/statistics';
import { exchange } from '../../delivery/exchange';
import type { Sink, SinkOptions } from '../../delivery/sink';
import { sending } from '../../delivery/sink';
import { sendLines } from '../../delivery/wire/tcp';
import { inSlices } from '../../util/slices';
import { restricted } from '../../util/text';
import { addressOf } from '../address';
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

const TAG_RULES: TagRules = {
  // Graphite keeps the metric's name in the tag `name`.
  key: (key) => (key === 'name' ? '_name' : restricted(key, /[^\w.-]+/g, 100)),
  value: (value) => restricted(value, /[^!-~]+|;|^~|["{}\\]/g, 200),
  maxTags: 64,
  maxBytes: 8000,
};

/** @internal */
export function createGraphiteSink(options: GraphiteSinkOptions & { endpoint: string }): Sink {
  const { label, ...address } = addressOf(options.endpoint, 2003);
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
    destination: label,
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
      yield exchange({ kind: 'tcp', ...address, lines }, label, attempt.signal, sendLines);
    }),
  };
}
