// What a query's table and its CSV have in common.
import type { AttributeValue } from '../aggregate/attributes';
import type { Presented } from '../server/read/present';

export type Column<Cell> = [heading: string, cellOf: (entry: Presented) => Cell];

/** The quantiles or the thresholds that any entry has, ascending. */
export function numbersIn(entries: Presented[], field: 'quantiles' | 'below'): number[] {
  const all = new Set(entries.flatMap((entry) => Object.keys(entry[field] ?? {})));
  return Array.from(all, Number).sort((a, b) => a - b);
}

export const percentileName = (quantile: number): string => `p${Number((quantile * 100).toPrecision(12))}`;

export function attributeOf(
  { attributes }: Presented,
  key: string,
): Exclude<AttributeValue, object> | undefined {
  const value = Object.hasOwn(attributes, key) ? attributes[key] : undefined;
  return typeof value === 'object' ? JSON.stringify(value) : value;
}

export const isoTime = (millis: number): string => new Date(millis).toISOString();
