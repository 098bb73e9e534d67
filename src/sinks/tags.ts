import type { Attributes } from '../aggregate/attributes';
import { marked } from '../util/text';

type Tag = [key: string, value: string];

/** What a protocol allows of attributes. */
export interface TagRules {
  key(key: string): string;
  value(value: string): string;
  maxTags: number;
  maxBytes: number;
}

/** Stands for the attributes that did not fit, so that series which differ in them stay apart. */
const MORE = 'otel_sketch_more';
const MORE_BYTES = 40;

/** Attributes as a protocol's tags. Keys that become equal are marked, so that no value is lost. */
export function tagsOf(attributes: Attributes, rules: TagRules): Tag[] {
  const tags = new Map<string, string>();
  const rest: Tag[] = [];
  let bytes = 0;
  const entries = Object.entries(attributes);
  for (const [given, raw] of entries) {
    const plain = rules.key(given);
    const key = tags.has(plain) ? marked(plain, given, 100) : plain;
    const value = rules.value(String(raw));
    bytes += Buffer.byteLength(key + value) + 2;
    const room = entries.length > rules.maxTags ? rules.maxTags - 1 : rules.maxTags;
    if (tags.size < room && bytes <= rules.maxBytes - MORE_BYTES) tags.set(key, value);
    else rest.push([key, value]);
  }
  if (rest.length > 0) tags.set(MORE, marked('', JSON.stringify(rest), MORE_BYTES));
  return [...tags].sort(([a], [b]) => (a < b ? -1 : 1));
}
