import { bounded, MAX_TEXT } from '../util/text';

type Scalar = string | number | boolean;

/** The value of an attribute. */
export type AttributeValue = Scalar | readonly (Scalar | null)[];

/** The attributes of a series, sorted by key. */
export type Attributes = Readonly<Record<string, AttributeValue>>;

/** Attributes as a caller gives them. */
export type RawAttributes = Readonly<Record<string, unknown>>;

/** The most attributes that a series keeps, and the most elements of one. */
const MAX_ATTRIBUTES = 128;

/** The series that takes what is past a cardinality limit, as OTel names it. */
export const OVERFLOW: Attributes = Object.freeze({ 'otel.metric.overflow': true });

/** Sorted and bounded, with no unset values. Attributes that are so already come back as they are. */
export function cleanAttributes(raw: RawAttributes): Attributes {
  if (isClean(raw)) return raw;
  const clean: Record<string, AttributeValue> = {};
  let room = MAX_ATTRIBUTES;
  for (const key of Object.keys(raw).sort()) {
    const value = raw[key];
    if (value === undefined || value === null || key === '' || room-- <= 0) continue;
    const kept = Array.isArray(value)
      ? value
          .slice(0, MAX_ATTRIBUTES)
          .map((item) => (item === undefined || item === null ? null : scalar(item)))
      : scalar(value);
    put(clean, bounded(key), kept);
  }
  return clean;
}

function isClean(raw: RawAttributes): raw is Attributes {
  let previous = '';
  let count = 0;
  for (const key in raw) {
    if (!(Object.hasOwn(raw, key) && key > previous && isKeptWhole(key) && isKeptWhole(raw[key])))
      return false;
    previous = key;
    count++;
  }
  return count <= MAX_ATTRIBUTES;
}

function isKeptWhole(value: unknown): value is Scalar {
  if (typeof value === 'string') return value.length <= MAX_TEXT && value.isWellFormed();
  return typeof value === 'boolean' || Number.isFinite(value);
}

function scalar(value: unknown): Scalar {
  if (isKeptWhole(value)) return value;
  try {
    return bounded(typeof value === 'object' ? JSON.stringify(value) : String(value));
  } catch {
    return '[object]';
  }
}

/** Sets a key as data, also where it is `__proto__`. */
export function put<T>(target: Record<string, T>, key: string, value: T): void {
  if (key !== '__proto__') target[key] = value;
  else Object.defineProperty(target, key, { value, enumerable: true, writable: true, configurable: true });
}

export function pickAttributes(attributes: Attributes, keep: (key: string) => boolean): Attributes {
  const picked: Record<string, AttributeValue> = {};
  for (const key of Object.keys(attributes)) if (keep(key)) put(picked, key, attributes[key]);
  return picked;
}

/** Both sets in one; `over` wins where they share a key. */
export function joinAttributes(under: RawAttributes, over: RawAttributes): Attributes {
  const joined: Record<string, unknown> = {};
  for (const key of Object.keys(under)) put(joined, key, under[key]);
  for (const key of Object.keys(over)) put(joined, key, over[key]);
  return cleanAttributes(joined);
}
