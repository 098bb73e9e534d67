import { type Metric, type PartialAggregate, renamed } from '../aggregate/aggregate';
import { regroup } from '../aggregate/aggregate-set';
import { joinAttributes, pickAttributes } from '../aggregate/attributes';
import { type Batch, identity } from '../aggregate/batch';
import { inSlices } from '../util/slices';
import { type Task, wait } from '../util/tasks';
import { wildcard } from '../util/wildcard';
import type { Sink } from './sink';

/** Matches text against patterns with `*`. Those that start with `!` exclude, and alone they allow the rest. */
export function matcher(patterns: readonly string[]): (text: string) => boolean {
  const compile = (globs: string[]): ((text: string) => boolean) => {
    const all = globs.map((glob) => wildcard(glob.split('*')));
    return (text) => all.some((matches) => matches(text));
  };
  const included = patterns.filter((pattern) => !pattern.startsWith('!'));
  const excluded = patterns.filter((pattern) => pattern.startsWith('!')).map((pattern) => pattern.slice(1));
  const include = compile(included.length === 0 && excluded.length > 0 ? ['*'] : included);
  const exclude = compile(excluded);
  return (text) => include(text) && !exclude(text);
}

/** Which metrics an exporter sends to one recipient. */
export interface Claim {
  recipient: string;
  covers(metric: Metric): boolean;
}

/** A metric for which the sink's filter throws is sent, and the error passed on. */
export function filterOf({ filter }: Sink, onError: (error: unknown) => void): (metric: Metric) => boolean {
  const matchesName = typeof filter === 'object' ? matcher(filter) : undefined;
  return (metric) => {
    try {
      return typeof filter === 'function' ? filter(metric) : (matchesName?.(metric.name) ?? true);
    } catch (error) {
      onError(error);
      return true;
    }
  };
}

/** Applies a sink's options to batches. */
export function shaper(sink: Sink, onError: (error: unknown) => void): (batch: Batch) => Task<Batch> {
  const { prefix, filter, resourceAttributes, dropAttributes = [], sendsResource } = sink;
  const isWanted = filterOf(sink, onError);
  const isIncluded = matcher(resourceAttributes ?? []);
  const isDropped = matcher(dropAttributes);
  const lead = prefix ? `${prefix.replace(/\.+$/, '')}.` : '';

  return function* (batch) {
    const included = pickAttributes(identity(batch.source), isIncluded);
    // A command line may hold credentials, so it goes only where the stock exporter would send it too.
    let resource = pickAttributes(
      batch.source.resource,
      (key) => sendsResource || sink.attach !== undefined || !key.startsWith('process.command'),
    );
    if (sendsResource && resourceAttributes) resource = joinAttributes(included, {});
    const intervalMillis =
      Math.max(batch.source.intervalMillis ?? 0, sink.flushIntervalMillis ?? 0) || undefined;
    const source = { ...batch.source, resource, intervalMillis, slot: sink.slotOf?.(batch) };
    const added = sendsResource || Object.keys(included).length === 0 ? undefined : included;

    let { aggregates } = batch;
    if (filter || lead || added) {
      const kept: Batch['aggregates'][number][] = [];
      yield inSlices(aggregates, (aggregate) => {
        if (!isWanted(aggregate)) return;
        const attributes = added ? joinAttributes(added, aggregate.attributes) : aggregate.attributes;
        kept.push(renamed(aggregate, lead + aggregate.name, attributes));
      });
      aggregates = kept;
    }
    if (dropAttributes.length > 0) {
      const withoutDropped = (aggregate: PartialAggregate): PartialAggregate =>
        renamed(
          aggregate,
          aggregate.name,
          pickAttributes(aggregate.attributes, (key) => !isDropped(key)),
        );
      aggregates = yield* wait(regroup(aggregates, withoutDropped));
    }
    return { ...batch, source, aggregates };
  };
}
