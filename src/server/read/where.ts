// The parameter `where`, which selects series by their attributes.
import type { Attributes, AttributeValue } from '../../aggregate/attributes';
import type { Sieve } from '../../encoding/codec';
import { MAX_TEXT } from '../../util/text';
import { wildcard } from '../../util/wildcard';
import { isOfHost } from '../hosts';
import { lostInOverflow, OVERFLOW_KEY, overflowWarning } from '../unkept';
import { invalid } from './parameters';

const MAX_CONDITIONS = 32;
/** Not `007` or `0x1f`, which are ids. */
const DECIMAL = /^[+-]?(?!0\d)(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;
/** How other languages write a condition. Here each would be part of the key or of the value. */
const FOREIGN_SYNTAX = /^[^=]*( =|=[=~ "'])/;
const MAX_STARS = 16;
/** Room for the longest key, and for the longest value with each of its characters escaped. */
const MAX_CONDITION_LENGTH = 4 * MAX_TEXT;

/** The series that meet all of a request's conditions. */
export interface Selection extends Sieve {
  /** The tier that has the attributes which the conditions look at. */
  tier: 'merged' | 'hosts';
  /** Whether there is no condition. */
  isEverything: boolean;
  /** The one `host.name` that can match, if there is one. */
  host?: string;
  /** The attributes that the conditions look at. */
  keys: string[];
  /** Those of them for which a series that lacks the attribute is selected. */
  keysMetByAbsence: string[];
}

interface Condition {
  key: string;
  holds(attributes: Attributes): boolean;
  mayHold: Sieve['mayMatch'];
  /** The text of the only value that it holds for, if there is one. */
  only?: string;
}

/** Reads each `where=key=pattern` and `where=key!=pattern`. Throws a refusal that says what is wrong with one. */
export function selectionOf(
  parameters: Pick<URLSearchParams, 'getAll'> & { warn?(warning: string): void },
): Selection {
  const texts = parameters.getAll('where');
  if (texts.length > MAX_CONDITIONS) throw invalid(`where may be given at most ${MAX_CONDITIONS} times`);
  const conditions = texts.map(conditionOf);
  if (texts.some((text) => FOREIGN_SYNTAX.test(text)))
    parameters.warn?.(
      'in where, spaces, quotes, = and ~ around the first = are part of the key or the pattern',
    );
  const keys = conditions.map(({ key }) => key);
  return {
    tier: conditions.some(({ key }) => isOfHost(key)) ? 'hosts' : 'merged',
    matches(attributes) {
      const lost = lostInOverflow(attributes, keys);
      if (lost) parameters.warn?.(overflowWarning(lost));
      return conditions.every(({ holds }) => holds(attributes));
    },
    mayMatch: (words) => words.includes(OVERFLOW_KEY) || conditions.every(({ mayHold }) => mayHold(words)),
    isEverything: conditions.length === 0,
    host: conditions.find(({ key, only }) => key === 'host.name' && only !== undefined)?.only,
    keys,
    keysMetByAbsence: conditions.filter(({ holds }) => holds({})).map(({ key }) => key),
  };
}

function conditionOf(text: string): Condition {
  if (text.length > MAX_CONDITION_LENGTH)
    throw invalid(`where must have at most ${MAX_CONDITION_LENGTH} characters`);
  const equals = text.indexOf('=');
  const isNegated = text[equals - 1] === '!';
  const key = text.slice(0, Math.max(0, isNegated ? equals - 1 : equals));
  if (!key) throw invalid('where must be key=pattern or key!=pattern, as in where=http.route=/users/*');
  const pattern = text.slice(equals + 1);
  const matches = valueMatcher(pattern);
  // Only the empty pattern matches a missing attribute, so `key=*` selects the series that have the key.
  const isMatch = (attributes: Attributes): boolean =>
    Object.hasOwn(attributes, key) ? matches(attributes[key]) : pattern === '';
  const hasOtherSpellings = DECIMAL.test(pattern) || /^(true|false|)$|[*\\]/i.test(pattern);
  return {
    key,
    only: isNegated || hasOtherSpellings ? undefined : pattern,
    holds: (attributes) => isMatch(attributes) !== isNegated,
    mayHold: (words) => isNegated || pattern === '' || (words as AttributeValue[]).some(matches),
  };
}

/** A number matches in any spelling, a boolean in any case, and a list by any element or as a whole. */
function valueMatcher(pattern: string): (value: AttributeValue | null) => boolean {
  const matchesText = wildcard(partsOf(pattern));
  const number = DECIMAL.test(pattern) ? Number(pattern) : NaN;
  const lowerCase = pattern.toLowerCase();
  return function matches(value): boolean {
    if (typeof value === 'string') return matchesText(value);
    if (typeof value === 'number') return value === number || matchesText(String(value));
    if (typeof value === 'boolean') return String(value) === lowerCase || matchesText(String(value));
    if (!Array.isArray(value)) return false;
    return value.some(matches) || pattern === JSON.stringify(value) || pattern === String(value);
  };
}

/** The text between a pattern's stars. `\*` is a star itself, and `\\` a backslash. */
function partsOf(pattern: string): string[] {
  const parts = [''];
  for (const [token] of pattern.matchAll(/\\[\\*]|./gs)) {
    if (token === '*') parts.push('');
    else parts[parts.length - 1] += token[token.length - 1];
  }
  if (parts.length - 1 > MAX_STARS) throw invalid(`a pattern in where may have at most ${MAX_STARS} stars`);
  return parts;
}
