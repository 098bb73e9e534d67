// Checks for data from outside. Each returns the value with its type, or throws an error that names it.
import { MAX_TEXT } from '../util/text';

export function expectObject(value: unknown, what: string): Record<string, unknown> {
  if (typeof value !== 'object' || value === null || Array.isArray(value) || ArrayBuffer.isView(value)) {
    throw new Error(`${what} must be an object`);
  }
  return value as Record<string, unknown>;
}

/** A missing or null array is an empty one. */
export function expectArray(value: unknown, what: string): unknown[] {
  if (value === undefined || value === null) return [];
  if (!Array.isArray(value)) throw new Error(`${what} must be an array`);
  return value;
}

export function expectNumber(value: unknown, what: string): number {
  if (!Number.isFinite(value)) throw new Error(`${what} must be a finite number`);
  return value as number;
}

export function optionalNumber(value: unknown, what: string): number | undefined {
  return value === undefined || value === null ? undefined : expectNumber(value, what);
}

/** A missing or null text is an empty one. */
export function expectText(value: unknown, what: string): string {
  if (value === undefined || value === null) return '';
  if (typeof value !== 'string') throw new Error(`${what} must be a string`);
  if (value.length > MAX_TEXT) throw new Error(`${what} is longer than ${MAX_TEXT} characters`);
  return value.toWellFormed();
}

export function expectName(value: unknown, what: string): string {
  const name = expectText(value, what);
  if (name === '') throw new Error(`${what} is missing`);
  return name;
}

/** How deep arrays and maps may nest in anything that is read. */
const MAX_NESTING = 32;

export function checkDepth(depth: number): void {
  if (depth > MAX_NESTING) throw new Error(`it nests deeper than ${MAX_NESTING} levels`);
}
