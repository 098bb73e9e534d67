// Checks for data from outside. Each returns the value with its type, or throws an error that names it.
import type { PartialAggregate } from '../aggregate/aggregate';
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

export class OverBudget extends Error {}

/** About what an aggregate takes besides its texts and its bins. */
const BYTES_A_POINT = 600;
const BYTES_A_STANDING = 200;

/** A small body can ask for much memory: two values far apart are thousands of bins, and words repeat. */
export class MemoryBudget {
  private spent = 0;

  constructor(private readonly maxBytes: number) {}

  spend(aggregate: PartialAggregate): PartialAggregate {
    const { name, unit, sketch, standings } = aggregate;
    this.add(
      BYTES_A_POINT +
        name.length +
        unit.length +
        (sketch?.binBytes ?? 0) +
        BYTES_A_STANDING * (standings?.size ?? 0),
    );
    return aggregate;
  }

  /** For an attribute's key or value, or for all of a point's attributes. */
  spendOn(value: unknown): void {
    if (this.maxBytes === Infinity) return;
    this.add(
      8 + (typeof value === 'string' ? value : typeof value === 'object' ? JSON.stringify(value) : '').length,
    );
  }

  private add(bytes: number): void {
    this.spent += bytes;
    if (this.spent > this.maxBytes)
      throw new OverBudget(`its points and bins take more than ${this.maxBytes} bytes`);
  }
}
