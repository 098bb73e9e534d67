// OTLP's attributes as plain values, which are equal for its two encodings.
import { put, type RawAttributes } from '../../../aggregate/attributes';
import { expectArray, expectObject } from '../../../encoding/expect';
import { MAX_NESTING } from '../../../encoding/msgpack';
import { decodeAsIs } from '../../../encoding/otlp-schema';

export type Fields = Record<string, unknown>;

/** As protobufjs gives a 64-bit integer. */
interface Long {
  toNumber(): number;
}

const isLong = (value: unknown): value is Long => typeof (value as Partial<Long>)?.toNumber === 'function';
export const isSet = (value: unknown): boolean => value !== undefined && value !== null;
/** Only the fields that were sent: a protobuf message inherits a default for each of the others. */
export const optional = (value: unknown, what: string): Fields => ({ ...expectObject(value ?? {}, what) });

/** JSON has 64-bit integers, and NaN, as strings. */
export function numberOf(value: unknown): number {
  if (typeof value === 'number') return value;
  if (typeof value === 'string' && value.trim() !== '') return Number(value);
  return isLong(value) ? value.toNumber() : NaN;
}

export function rawAttributesOf(pairs: unknown, depth = 0): RawAttributes {
  const raw: Fields = {};
  for (const pair of expectArray(pairs, 'attributes')) {
    const { key, value } = expectObject(pair, 'an attribute');
    put(raw, typeof key === 'string' ? key : '', plainValue(value, depth));
  }
  return raw;
}

function plainValue(given: unknown, depth: number): unknown {
  if (depth > MAX_NESTING) throw new Error(`an attribute nests deeper than ${MAX_NESTING} levels`);
  const { stringValue, boolValue, intValue, doubleValue, arrayValue, kvlistValue, bytesValue } = optional(
    given,
    'a value',
  );
  if (isSet(stringValue ?? boolValue)) return stringValue ?? boolValue;
  if (isSet(doubleValue)) return numberOf(doubleValue);
  // Neighbouring ids past 2^53 would be one number, so they stay digits.
  if (isSet(intValue))
    return Number.isSafeInteger(numberOf(intValue)) ? numberOf(intValue) : String(intValue);
  if (isSet(arrayValue))
    return expectArray(nested('List', arrayValue), 'values').map((item) => plainValue(item, depth + 1));
  if (isSet(kvlistValue)) return rawAttributesOf(nested('Pairs', kvlistValue), depth + 1);
  if (typeof bytesValue === 'string') return Buffer.from(bytesValue, 'base64').toString('base64');
  return bytesValue instanceof Uint8Array ? Buffer.from(bytesValue).toString('base64') : undefined;
}

/** The schema leaves nested values as bytes, so that their depth is counted here. */
function nested(name: 'List' | 'Pairs', value: unknown): unknown {
  return (value instanceof Uint8Array ? decodeAsIs(name, value) : expectObject(value, 'a nested value'))
    .values;
}
