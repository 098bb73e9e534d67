// The conditions of `where`, as text.
import { currentView, linkTo, type View } from './view.js';

export const SERVICE = 'service.name';

const SHORT_NAMES = new Map([
  [SERVICE, 'service'],
  ['host.name', 'host'],
]);

export const shortName = (key: string): string => SHORT_NAMES.get(key) ?? key;

/** Undefined for text that is no condition. */
export function partsOf(condition: string): { key: string; operator: string; pattern: string } | undefined {
  const [, key, operator, pattern] = /^([^=]+?)(!?=)(.*)$/s.exec(condition) ?? [];
  return key && key !== '!' ? { key, operator, pattern } : undefined;
}

/** Selects one value, or with undefined the series that lack the key. Undefined if the key cannot be written. */
export function conditionFor(key: string, value: unknown): string | undefined {
  if (/=|!$|^$/.test(key)) return undefined;
  return `${key}=${String(value ?? '').replace(/[\\*]/g, '\\$&')}`;
}

export function narrowedTo(key: string, value: unknown, change: Partial<View> = {}): string | undefined {
  const condition = conditionFor(key, value);
  return condition && linkTo({ ...change, where: [...currentView().where, condition] });
}

export function conditionsOn(...keys: string[]): string[] {
  return currentView().where.filter((condition) => keys.includes(partsOf(condition)?.key ?? ''));
}
