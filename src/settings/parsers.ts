// Each parser takes an option from code or the text of a variable. Its error says what is expected, and
// never quotes the value, which may be a secret.

import { readFileSync } from 'node:fs';
import { put } from '../aggregate/attributes';
import { MAX_TIMER_MILLIS } from '../delivery/time';
import { percentDecoded } from '../util/text';

export type Parser<T> = (value: unknown) => T;

export const text: Parser<string> = (value) => {
  if (typeof value !== 'string' || value.trim() === '') throw new Error('a text that is not empty');
  return value.trim();
};

export function matching(pattern: RegExp, expected: string): Parser<string> {
  return (value) => {
    if (typeof value !== 'string' || !pattern.test(value.trim())) throw new Error(expected);
    return value.trim();
  };
}

/** What can go into a header or a query. */
export const credential = matching(/^[ -~]+$/, 'a text of printable ASCII on one line');

export const secret: Parser<string | Uint8Array> = (value) => {
  if ((typeof value === 'string' || ArrayBuffer.isView(value)) && (value as string | Uint8Array).length > 0) {
    return value as string | Uint8Array;
  }
  throw new Error('a text or bytes, not empty');
};

export function numberWhere(isValid: (value: number) => boolean, expected: string): Parser<number> {
  return (value) => {
    const number = typeof value === 'string' && value.trim() !== '' ? Number(value) : value;
    if (typeof number !== 'number' || !isValid(number)) throw new Error(expected);
    return number;
  };
}

export const millis = numberWhere((n) => n >= 1 && n <= MAX_TIMER_MILLIS, 'a number of milliseconds above 0');
export const millisOrZero: Parser<number> = (value) => (value === 0 || value === '0' ? 0 : millis(value));
export const seconds: Parser<number> = (value) =>
  1000 * numberWhere((n) => n >= 0.001 && n * 1000 <= MAX_TIMER_MILLIS, 'a number of seconds above 0')(value);
export const wholeNumber = numberWhere((n) => Number.isSafeInteger(n) && n > 0, 'a whole number above 0');
export const port = numberWhere((n) => Number.isInteger(n) && n >= 0 && n < 65536, 'a port number');
export const ratio = numberWhere((n) => n > 0 && n <= 1, 'a number above 0 and at most 1');

export function oneOf<T extends string>(...choices: T[]): Parser<T> {
  return (value) => {
    const choice = choices.find((known) => typeof value === 'string' && known === value.trim().toLowerCase());
    if (!choice) throw new Error(`one of ${choices.join(', ')}`);
    return choice;
  };
}

export const flag: Parser<boolean> = (value) =>
  typeof value === 'boolean' ? value : oneOf('true', 'false')(value) === 'true';

export function callback<T>(value: unknown): T {
  if (typeof value !== 'function') throw new Error('a function');
  return value as T;
}

export function functionOr<F, T>(parse: Parser<T>): Parser<F | T> {
  return (value) => (typeof value === 'function' ? (value as F) : parse(value));
}

/** An array, or a text with commas or spaces between the items. */
export function listOf<T>(parse: Parser<T>): Parser<T[]> {
  return (value) => {
    const items = typeof value === 'string' ? value.split(/[\s,]+/).filter(Boolean) : value;
    if (!Array.isArray(items)) throw new Error('a list');
    try {
      return items.map((item) => parse(item));
    } catch (error) {
      throw new Error(`a list in which each is ${(error as Error).message}`);
    }
  };
}

/** 0.99, or `p99` as people also write it. */
export const quantile: Parser<number> = (value) => {
  const digits = typeof value === 'string' ? /^p(\d+)(?:\.(\d+))?$/i.exec(value) : null;
  const written = digits
    ? digits[1] === '100'
      ? 1
      : `0.${digits[1].padStart(2, '0')}${digits[2] ?? ''}`
    : value;
  return numberWhere((q) => q >= 0 && q <= 1, 'a quantile from 0 to 1')(written);
};

/** An object of texts, or `key=value,key=value` with percent-encoding, as OTel's variables have it. */
export const pairs: Parser<Record<string, string>> = (value) => {
  const expected = new Error('key=value pairs with commas between them');
  if (typeof value !== 'string' && (typeof value !== 'object' || value === null || Array.isArray(value)))
    throw expected;
  const decode = (part: string): string => percentDecoded(part.trim().replace(/^"(.*)"$/, '$1'));
  const entries =
    typeof value === 'string'
      ? value
          .split(',')
          .filter((pair) => pair.trim())
          .map((pair) => /^([^=]*)=(.*)$/s.exec(pair)?.slice(1).map(decode) ?? [])
      : Object.entries(value);
  const result: Record<string, string> = {};
  for (const [key, item] of entries) {
    if (!key || !['string', 'number', 'boolean'].includes(typeof item)) throw expected;
    put(result, key, String(item));
  }
  return result;
};

const OWN_HEADERS =
  /^(content-(length|type|encoding)|connection|keep-alive|transfer-encoding|upgrade|expect)$/i;

export const headers: Parser<Record<string, string>> = (value) => {
  const entries = Object.entries(pairs(value));
  if (
    entries.some(
      ([name, item]) =>
        !/^[\w!#$%&'*+.^`|~-]+$/.test(name) || /[^\t -~]/.test(item) || OWN_HEADERS.test(name),
    )
  ) {
    throw new Error('valid HTTP headers, other than those of the body and the connection');
  }
  return Object.fromEntries(entries.map(([name, item]) => [name.toLowerCase(), item]));
};

/** PEM itself, PEM in base64, or the path of a PEM file. */
export const pem: Parser<string> = (value) => {
  const given = text(Buffer.isBuffer(value) ? value.toString() : value);
  const readers = [
    () => given,
    () => Buffer.from(given, 'base64').toString(),
    () => readFileSync(given, 'utf8'),
  ];
  for (const read of readers) {
    try {
      if (read().includes('-----BEGIN ')) return read();
    } catch {
      // It is no readable file, which the error below says.
    }
  }
  throw new Error('PEM, or the path of a readable PEM file');
};

/** A URL with one of these schemes, or `host:port` for the first. */
export function endpointOf(...schemes: string[]): Parser<string> {
  return (value) => {
    let given = text(value instanceof URL ? value.href : value);
    if (/^[\da-f]*:[\da-f]*:[\da-f:]*$/i.test(given)) given = `[${given}]`;
    if (!given.includes('://')) {
      const scheme = schemes.includes('https') && /^[^/]*:443(\/|$)/.test(given) ? 'https' : schemes[0];
      given = `${scheme}://${/^:?\d+$/.test(given) ? `localhost:${given.replace(':', '')}` : given}`;
    }
    const url = URL.canParse(given) ? new URL(given) : undefined;
    if (!url?.hostname || !schemes.includes(url.protocol.slice(0, -1)) || /^https?$/.test(url.hostname)) {
      throw new Error(
        `host:port, or a URL that starts with ${schemes.map((scheme) => `${scheme}://`).join(' or ')}`,
      );
    }
    return url.href;
  };
}

export function hostAndPort(host: string, portText: string): string {
  return `${host.includes(':') && /^[\da-f:]+$/i.test(host) ? `[${host}]` : host}:${portText}`;
}
