import type { PartialAggregate } from '../../aggregate/aggregate';
import type { StatisticsOptions } from '../../aggregate/statistics';
import { exchange } from '../../delivery/exchange';
import type { Sink, SinkOptions } from '../../delivery/sink';
import { sending } from '../../delivery/sink';
import { sendLines } from '../../delivery/wire/tcp';
import { inSlices } from '../../util/slices';
import type { Task } from '../../util/tasks';
import { messageOf, restricted } from '../../util/text';
import { addressOf } from '../address';
import { Collisions } from '../collisions';
import { dotted, dottedPath, withSuffix } from '../dotted';
import { zeroingEnded } from '../ends';
import { forEachSeries, WHO } from '../figures';
import { type Group, grouping, isForwarded, Slots } from '../slots';
import { type TagRules, tagsOf } from '../tags';
import { mayMeetOtherHosts, NO_HOST, WarnOnce } from '../warnings';
import { StorageSteps } from './steps';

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
  const pathOf = (aggregate: PartialAggregate): [path: string, tags: string] =>
    options.tagged
      ? [
          dotted(aggregate.name),
          tagsOf(aggregate.attributes, TAG_RULES)
            .map(([key, value]) => `;${key}=${value}`)
            .join(''),
        ]
      : [dottedPath(aggregate), ''];

  const nameOf = (aggregate: PartialAggregate): string => pathOf(aggregate).join('');
  const resourceAttributes = options.tagged ? WHO : undefined;
  const warnings = new WarnOnce('graphite');
  const collisions = new Collisions(nameOf, ['counter', 'gauge', 'updown'], warnings);
  const steps = new StorageSteps(Math.max(options.flushIntervalMillis ?? 0, 1000), nameOf);
  const slots = new Slots();
  const groupOf = grouping([label, options.tagged], options, resourceAttributes);
  const lacksHost = mayMeetOtherHosts(label, { resourceAttributes, ...options });
  let lastOfBatch: PartialAggregate | undefined;
  let hasResumed = false;

  function* resume(group: Group, time: number): Task {
    hasResumed = true;
    const note = slots.readNote(group);
    try {
      if (note) yield* steps.resume(note, slots.slotIn(group), time);
    } catch (error) {
      warnings.say('note', `what the process before sent in this step may be replaced: ${messageOf(error)}`);
    }
  }

  return {
    name: 'graphite',
    destination: label,
    resourceAttributes,
    takesEnds: true,
    // A second point in one step replaces the first.
    deduplicates: () => true,
    slotOf: ({ source, aggregates }) => (aggregates.length > 0 ? slots.slotIn(groupOf(source)) : undefined),
    *prepare({ aggregates }) {
      const resolved = yield* collisions.resolve(aggregates);
      lastOfBatch = resolved.at(-1);
      return resolved;
    },
    send: sending(function* ({ source, aggregates }, attempt) {
      const group = groupOf(source);
      const slot = source.slot ?? slots.slotIn(group);
      const last = aggregates.at(-1);
      if (last && lacksHost && !isForwarded(source)) warnings.say('host', NO_HOST);
      if (last && !hasResumed) yield* resume(group, aggregates[0].end);
      steps.forgetBefore(aggregates);
      const whole: PartialAggregate[] = [];
      yield inSlices(aggregates, (aggregate) => whole.push(steps.whole(aggregate, slot)));
      let lines = '';
      yield forEachSeries(
        zeroingEnded({ source, aggregates: whole }),
        options,
        attempt,
        (aggregate, figures) => {
          const [path, tags] = pathOf(aggregate);
          const seconds = Math.floor(aggregate.end / 1000);
          for (const { suffix, value } of figures)
            lines += `${withSuffix(path, suffix)}${tags} ${value} ${seconds}\n`;
        },
      );
      yield exchange({ kind: 'tcp', ...address, lines }, label, attempt.signal, sendLines);
      if (group && last && last === lastOfBatch && steps.isOpen(last.end))
        slots.writeNote(group, yield* steps.toNote(slots.slotIn(group)));
    }),
    leave: () => slots.leave(),
    close: () => slots.leave(),
  };
}
