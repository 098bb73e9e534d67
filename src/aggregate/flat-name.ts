import type { PartialAggregate } from './aggregate';

/** `name.key:value.key:value`, sorted by key, for backends that have no attributes. */
export function flatName({ name, attributes }: PartialAggregate): string {
  let flat = name;
  for (const key of Object.keys(attributes).sort()) flat += `.${key}:${attributes[key]}`;
  return flat;
}
