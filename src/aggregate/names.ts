import { ensure } from '../util/maps';
import { inSlices } from '../util/slices';
import type { Task } from '../util/tasks';
import type { PartialAggregate } from './aggregate';
import { streamKey } from './aggregate';
import { AggregateSet } from './aggregate-set';
import { combine } from './merge';
import { millisPer, multiplied } from './units';

/** `name.key:value.key:value`, sorted by key, for backends that have no attributes. */
export function flatName({ name, attributes }: PartialAggregate): string {
  let flat = name;
  for (const key of Object.keys(attributes).sort()) flat += `.${key}:${attributes[key]}`;
  return flat;
}

/** One aggregate for each name. Series that share one are merged under the first of them, in its unit. */
export function* mergeByName(
  aggregates: readonly PartialAggregate[],
  nameOf: (aggregate: PartialAggregate) => string,
): Task<Map<string, PartialAggregate>> {
  const groups = new Map<string, PartialAggregate[]>();
  yield inSlices(aggregates, (aggregate) => ensure(groups, nameOf(aggregate), () => []).push(aggregate));
  const merged = new Map<string, PartialAggregate>();
  yield inSlices(groups, ([name, group]) =>
    merged.set(name, group.length === 1 ? group[0] : mergeAll(group)),
  );
  return merged;
}

function mergeAll(group: PartialAggregate[]): PartialAggregate {
  const factorOf = ({ unit }: PartialAggregate): number => millisPer(unit) ?? 1;
  const series = new AggregateSet();
  for (const aggregate of group)
    series.add(multiplied(aggregate, factorOf(aggregate) / factorOf(group[0])), streamKey(aggregate));
  return combine(series.values());
}
