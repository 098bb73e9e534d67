import type { AttributeValue } from '../../aggregate/attributes';
import { ensure } from '../../util/maps';
import { isOfHost } from '../hosts';
import { bytesOfKey } from './memory';
import type { Detail } from './range';
import { type List, projectOf, type Reading } from './reading';
import { selectionOf } from './where';

const MAX_KEYS = 1000;
const MAX_VALUES_A_KEY = 1000;

interface Values {
  /** By their JSON, so that 200 and "200" are two. */
  byText: Map<string, AttributeValue>;
  truncated: boolean;
}

/** `/api/v1/attributes`: the keys and values that one metric's series have. */
export async function* listAttributes(reading: Reading): List {
  const { parameters, reader, retention, hostRetention } = reading;
  const { effort } = reader;
  const metric = { project: projectOf(reading), name: parameters.required('name') };
  const selection = selectionOf(parameters);
  const { tier } = selection;
  const wanted = new Set(parameters.list('key'));
  const detail = wanted.size === 0 || [...wanted].some(isOfHost) ? 'hosts' : tier;
  const range = { ...parameters.range(detail), step: undefined };
  // The other attributes outlast the hosts.
  const details = new Set<Detail>([detail]);
  if (hostRetention['1h'] < retention['1h']) details.add(tier);

  const keys = new Map<string, Values>();
  let truncated = false;
  const note = (key: string, value: AttributeValue): void => {
    if (keys.size >= MAX_KEYS && !keys.has(key)) {
      truncated = true;
      return;
    }
    const values = ensure(keys, key, (): Values => ({ byText: new Map(), truncated: false }));
    if (values.truncated) return;
    const text = JSON.stringify(value);
    if (values.byText.has(text)) return;
    values.truncated = values.byText.size >= MAX_VALUES_A_KEY || effort.isOverLimit;
    if (values.truncated) return;
    values.byText.set(text, value);
    effort.held.heap += 2 * bytesOfKey(text);
  };
  for (const each of details) {
    await reader.range(metric, each, range, selection).each(({ attributes }) => {
      for (const key of Object.keys(attributes))
        if (wanted.size === 0 || wanted.has(key)) note(key, attributes[key]);
    });
  }

  for (const [key, values] of [...keys].sort(([a], [b]) => (a < b ? -1 : 1))) {
    truncated ||= values.truncated;
    yield { key, values: [...values.byText.values()].sort(inOrder), truncated: values.truncated };
  }
  return { truncated };
}

/** Numbers by size, and after them all else as text. */
function inOrder(a: AttributeValue, b: AttributeValue): number {
  if (typeof a === 'number') return typeof b === 'number' ? a - b : -1;
  return typeof b === 'number' || String(a) > String(b) ? 1 : -1;
}
