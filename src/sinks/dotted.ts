// Names for Graphite and for plain StatsD, which usually feeds it. Each part becomes a folder or a file.
import type { PartialAggregate } from '../aggregate/aggregate';
import { bounded, restricted } from '../util/text';

const MAX_PART = 100;
const MAX_PATH = 900;

const part = (text: string): string => restricted(text, /[^\w-]+/g, MAX_PART);

/** A name whose dots are levels of the hierarchy. */
export function dotted(name: string): string {
  return bounded(name.split('.').map(part).join('.'), MAX_PATH / 3);
}

/** `name.key.value.key.value`, sorted by key. A dot in a key or a value starts no level. */
export function dottedPath({ name, attributes }: PartialAggregate): string {
  const pairs = Object.keys(attributes)
    .sort()
    .map((key) => `.${part(key)}.${part(String(attributes[key]))}`);
  return bounded(dotted(name) + pairs.join(''), MAX_PATH);
}

export function withSuffix(path: string, suffix: string): string {
  return suffix === '' ? path : `${path}.${dotted(suffix)}`;
}
