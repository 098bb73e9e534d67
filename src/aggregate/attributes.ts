import { bounded, hashText, MAX_TEXT } from '../util/text';

type Scalar = string | number | boolean;

/** The value of an attribute. */
export type AttributeValue = Scalar | readonly (Scalar | null)[];

/** The attributes of a series, sorted by key. */
export type Attributes = Readonly<Record<string, AttributeValue>>;

/** Attributes as a caller gives them. */
export type RawAttributes = Readonly<Record<string, unknown>>;

/** The most attributes that a series keeps, and the most elements of one. */
const MAX_ATTRIBUTES = 128;
const MORE = 'otel_sketch.more';

/** The series that takes what is past a cardinality limit, as OTel names it. */
export const OVERFLOW: Attributes = Object.freeze({ 'otel.metric.overflow': true });

/** Sorted and bounded, with no unset values. Attributes that are so already come back as they are. */
export function cleanAttributes(raw: RawAttributes): Attributes {
  if (isClean(raw)) return raw;
  const clean: Record<string, AttributeValue> = {};
  const keys = Object.keys(raw)
    .filter((key) => key !== '' && raw[key] !== undefined && raw[key] !== null)
    .sort();
  const rest = keys.length > MAX_ATTRIBUTES ? keys.splice(MAX_ATTRIBUTES - 1) : [];
  for (const key of keys) put(clean, bounded(key), cleanValue(raw[key]));
  if (rest.length === 0) return clean;
  return cleanAttributes({ ...clean, [MORE]: markOf(rest.map((key) => [key, cleanValue(raw[key])])) });
}

function cleanValue(value: unknown): AttributeValue {
  if (!Array.isArray(value)) return scalar(value);
  const items = Array.from(value, (item) => (item === undefined || item === null ? null : scalar(item)));
  return items.length > MAX_ATTRIBUTES ? [...items.slice(0, MAX_ATTRIBUTES - 1), markOf(items)] : items;
}

/** Stands for what did not fit, so that series which differ only there stay apart. */
function markOf(cut: unknown): string {
  return `_${hashText(JSON.stringify(cut)).toString(36)}`;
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
    return bounded(typeof value === 'object' ? JSON.stringify(value, inOrder) : String(value));
  } catch {
    return '[object]';
  }
}

/** A map has one text, in whatever order its keys were written. */
function inOrder(_: string, value: unknown): unknown {
  if (typeof value === 'bigint' || (typeof value === 'number' && !Number.isFinite(value)))
    return String(value);
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return value;
  const entries = value instanceof Map || value instanceof Set ? [...value.entries()] : Object.entries(value);
  return Object.fromEntries(entries.sort(([a], [b]) => (a < b ? -1 : 1)));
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
