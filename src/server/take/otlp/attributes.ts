// OTLP's attributes as plain values, which are equal for its two encodings.
import { put, type RawAttributes } from '../../../aggregate/attributes';
import { MemoryBudget } from '../../../encoding/budget';
import { checkDepth, expectArray, expectObject } from '../../../encoding/expect';
import { atOnce } from '../../../util/steps';
import { LIMITS } from '../../limits';
import { parseProtobuf } from './protobuf';

/** Generous: a value, its key, and the pair of the two. */
const BYTES_A_VALUE = 500;

export type Fields = Record<string, unknown>;

/** As protobufjs gives a 64-bit integer. */
interface Long {
  toNumber(): number;
}

const isLong = (value: unknown): value is Long => typeof (value as Partial<Long>)?.toNumber === 'function';
export const isSet = (value: unknown): boolean => value !== undefined && value !== null;
export const optional = (value: unknown, what: string): Fields => expectObject(value ?? {}, what);

/** JSON has 64-bit integers, and NaN, as strings. */
export function numberOf(value: unknown): number {
  if (typeof value === 'number') return value;
  if (typeof value === 'string' && value.trim() !== '') return Number(value);
  return isLong(value) ? value.toNumber() : NaN;
}

/** Throws if they are malformed or too many. */
export function rawAttributesOf(pairs: unknown): RawAttributes {
  return new AttributeReader().map(pairs, 0);
}

class AttributeReader {
  private values = 0;

  map(pairs: unknown, depth: number): RawAttributes {
    const raw: Fields = {};
    for (const pair of expectArray(pairs, 'attributes')) {
      const { key, value } = expectObject(pair, 'an attribute');
      put(raw, typeof key === 'string' ? key : '', this.plainValue(value, depth));
    }
    return raw;
  }

  private plainValue(given: unknown, depth: number): unknown {
    checkDepth(depth);
    if (++this.values > LIMITS.attributeValues)
      throw new RangeError(`its attributes have over ${LIMITS.attributeValues} values`);
    const { stringValue, boolValue, intValue, doubleValue, arrayValue, kvlistValue, bytesValue } = optional(
      given,
      'a value',
    );
    if (isSet(stringValue ?? boolValue)) return scalar(stringValue ?? boolValue);
    if (isSet(doubleValue)) return numberOf(doubleValue);
    // Neighbouring ids past 2^53 would be one number, so they stay digits.
    if (isSet(intValue))
      return Number.isSafeInteger(numberOf(intValue))
        ? numberOf(intValue)
        : String(isLong(intValue) ? intValue : scalar(intValue));
    if (isSet(arrayValue))
      return expectArray(nested('List', arrayValue), 'values').map((item) =>
        this.plainValue(item, depth + 1),
      );
    if (isSet(kvlistValue)) return this.map(nested('Pairs', kvlistValue), depth + 1);
    if (typeof bytesValue === 'string') return Buffer.from(bytesValue, 'base64').toString('base64');
    return bytesValue instanceof Uint8Array ? Buffer.from(bytesValue).toString('base64') : undefined;
  }
}

function scalar(value: unknown): unknown {
  if (typeof value === 'object') throw new Error('the value of an attribute is not of its stated type');
  return value;
}

/** The schema leaves nested values as bytes, so that their depth is counted here. */
function nested(name: 'List' | 'Pairs', value: unknown): unknown {
  if (!(value instanceof Uint8Array)) return expectObject(value, 'a nested value').values;
  const budget = new MemoryBudget('attributes', value.length + LIMITS.attributeValues * BYTES_A_VALUE);
  return atOnce(parseProtobuf(name, value, budget)).values;
}
