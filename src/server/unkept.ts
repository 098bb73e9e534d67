// A series that lacks an attribute mostly never had it. These are the ones that had, and were stored without it.
import { isLevel, type PartialAggregate } from '../aggregate/aggregate';
import { type Attributes, OVERFLOW } from '../aggregate/attributes';
import { INSTANCE } from './hosts';

export const [OVERFLOW_KEY] = Object.keys(OVERFLOW);

export const INSTANCE_IS_NOT_KEPT = `counters and histograms keep ${INSTANCE} only if it is in --resource-attributes, so it cannot tell their series apart`;

export function hasLostInstance(series: PartialAggregate): boolean {
  return !isLevel(series) && !Object.hasOwn(series.attributes, INSTANCE);
}

/** The first of these keys that an overflow series has lost. Undefined for any other series. */
export function lostInOverflow(attributes: Attributes, keys: readonly string[]): string | undefined {
  return attributes[OVERFLOW_KEY] === true ? keys.find((key) => !Object.hasOwn(attributes, key)) : undefined;
}

export function overflowWarning(key: string): string {
  return `some values went to an overflow series, which does not keep ${key.slice(0, 100)}, so they cannot be told apart by it`;
}
