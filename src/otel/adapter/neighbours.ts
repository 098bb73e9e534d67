// The other readers of a provider. They may be of another copy of this package, so symbols name what we share.
import type { MetricProducer } from '@opentelemetry/sdk-metrics';
import type { Claim } from '../../delivery/shape';
import { ensure } from '../../util/maps';
import type { Collector } from './internals';

/** On our exporter: a function that gives what it sends, and to whom. */
export const CLAIMS = Symbol.for('otel-sketch.claims');
/** On our reader: its flushes and its shutdown that are under way. */
export const UNDER_WAY = Symbol.for('otel-sketch.underWay');

const watched = new WeakMap<Collector, Set<Promise<unknown>>>();

function collectorsBeside(producer: MetricProducer): Collector[] {
  return (producer as Partial<Collector>)._sharedState?.metricCollectors ?? [];
}

/**
 * What others of ours in this provider send already. Of two readers, the earlier one sends. An exporter in a
 * stock reader cannot see its provider, so it always does.
 */
export function claimsOfNeighbours(producer: MetricProducer): Claim[] {
  const collectors = collectorsBeside(producer);
  const ownPlace = collectors.indexOf(producer as unknown as Collector);
  return collectors.flatMap(({ _metricReader: reader }, place) => {
    const givesWay = UNDER_WAY in Object(reader) && place >= ownPlace;
    return givesWay ? [] : (Object(reader?._exporter)[CLAIMS]?.() ?? []);
  });
}

/**
 * From now on, notes the flushes and shutdowns of the other readers. A provider calls its readers in order, so
 * this is needed when ours is added, for those before it, and when ours is called, for those after it.
 */
export function watchNeighbours(producer: MetricProducer): Set<Promise<unknown>>[] {
  const others = collectorsBeside(producer).filter((collector) => collector !== (producer as unknown));
  return others.map(
    (collector) =>
      Object(collector._metricReader)[UNDER_WAY] ?? ensure(watched, collector, () => watch(collector)),
  );
}

function watch(collector: Collector): Set<Promise<unknown>> {
  const underWay = new Set<Promise<unknown>>();
  for (const method of ['forceFlush', 'shutdown'] as const) {
    const call = collector[method].bind(collector);
    collector[method] = (options) => noted(underWay, call(options));
  }
  return underWay;
}

/** Keeps a promise in the set until it has settled. */
export function noted<T>(underWay: Set<Promise<unknown>>, promise: Promise<T>): Promise<T> {
  const forget = (): boolean => underWay.delete(promise);
  underWay.add(promise);
  promise.then(forget, forget);
  return promise;
}
