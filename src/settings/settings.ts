import { messageOf } from '../util/text';
import type { Parser } from './parsers';

export const OWN_PREFIX = 'OTEL_EXPORTER_SKETCH_';

/** The variables that are set, by their names in upper case. */
export type Variables = ReadonlyMap<string, string>;

export function readVariables(environment: Record<string, string | undefined> = process.env): Variables {
  const variables = new Map<string, string>();
  for (const [name, raw = ''] of Object.entries(environment)) {
    // Quotes survive in Docker's env files.
    const value = raw.trim().replace(/^(["'])(.*)\1$/s, '$2');
    const upper = name.toUpperCase();
    if (value !== '' && (name === upper || !variables.has(upper))) variables.set(upper, value);
  }
  return variables;
}

/** A variable that stands for an option, read by the option's parser unless it has its own. */
export interface Alias<T> {
  /** Tried in turn. */
  names: readonly string[];
  parse?: (value: string, variables: Variables) => T;
}

/** How one option is checked, and where else its value may come from. */
export interface Field<T> {
  parse: Parser<T>;
  /** The end of our own variable for it, such as `ENDPOINT`. */
  variable?: string;
  /** General OTel variables and a protocol's own, which ours win over. */
  aliases?: readonly Alias<T>[];
  fallback?: T;
  isSecret?: boolean;
  /** An invalid variable turns the sink off, since the default might be the wrong place to send to. */
  isAddress?: boolean;
  /** Two sinks that differ in it send to different accounts, or under different names. */
  isRecipient?: boolean;
  /** If any option of a group is given in code, the variables of the whole group are not read. */
  group?: string;
}

export type Fields<Options> = { [Name in keyof Options]-?: Field<NonNullable<Options[Name]>> };

/** One setting in force, for `otel-sketch check`. */
export interface Setting {
  owner: string;
  name: string;
  /** Masked, if it is secret. */
  shown: string;
  origin: string;
}

/** Throws if an option from code is unknown or invalid. */
export function checkOptions<Options extends object>(
  owner: string,
  options: Options,
  fields: Fields<Options>,
): Options {
  if (typeof options !== 'object' || options === null)
    throw new TypeError(`${owner}: the options must be an object`);
  const checked: Record<string, unknown> = {};
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined) continue;
    if (!Object.hasOwn(fields, name)) {
      throw new TypeError(`${owner}: there is no option ${name}${didYouMean(name, Object.keys(fields))}`);
    }
    try {
      checked[name] = fields[name as keyof Options].parse(value);
    } catch (error) {
      throw new TypeError(`${owner}: the option ${name} must be ${messageOf(error)}`);
    }
  }
  return checked as Options;
}

/** Reads options from code and variables, in that order, and remembers where each came from. */
export class Settings {
  readonly inForce: Setting[] = [];
  readonly warnings: string[] = [];
  /** Whether a variable without a sink's name may be meant for a sink that is not among those being built. */
  hasOtherSinks = false;

  constructor(readonly variables: Variables = readVariables()) {}

  /** `isOff` tells that a variable with an address could not be read. */
  read<Options extends object>(
    owner: string,
    checked: Options,
    fields: Fields<Options>,
    prefixes: (variable: string) => readonly string[],
  ): { options: Options; isOff: boolean } {
    const given = checked as Record<string, unknown>;
    const all = Object.entries<Field<unknown>>(fields);
    const options: Record<string, unknown> = {};
    let isOff = false;
    for (const [name, field] of all) {
      let [value, origin] = given[name] === undefined ? [field.fallback, 'default'] : [given[name], 'code'];
      const isOverruled = all.some(
        ([other, { group }]) => group && group === field.group && given[other] !== undefined,
      );
      const found = origin === 'code' || isOverruled ? undefined : this.find(field, prefixes);
      try {
        if (found) [value, origin] = [found.read(), found.variable];
      } catch (error) {
        isOff ||= field.isAddress === true;
        const outcome = field.isAddress ? `the ${owner} sink is off` : 'it is ignored';
        this.warnings.push(`${found?.variable} must be ${messageOf(error)}; ${outcome}`);
      }
      if (value === undefined) continue;
      options[name] = value;
      this.inForce.push({ owner, name, shown: show(value, field.isSecret), origin });
    }
    return { options: options as Options, isOff };
  }

  private find<T>(
    { variable: own, aliases = [], parse }: Field<T>,
    prefixes: (variable: string) => readonly string[],
  ): { variable: string; read(): T } | undefined {
    const ours: Alias<T> = { names: own ? prefixes(own).map((prefix) => prefix + own) : [] };
    for (const alias of [ours, ...aliases]) {
      for (const variable of alias.names) {
        const value = this.variables.get(variable);
        if (value !== undefined)
          return { variable, read: () => alias.parse?.(value, this.variables) ?? parse(value) };
      }
    }
    return undefined;
  }
}

function show(value: unknown, isSecret = false): string {
  if (isSecret) return '***';
  if (typeof value === 'function') return '(function)';
  if (typeof value !== 'string') return JSON.stringify(value, (_, item) => (item?.send ? item.name : item));
  return value.includes('-----BEGIN ')
    ? '(PEM)'
    : value.replace(/\/\/[^/@]*@/, '//***@').replace(/\?.*/, '?***');
}

/** Names the known word that is at most a few slips away, if there is one. */
export function didYouMean(word: string, known: readonly string[]): string {
  const [best] = known
    .map((candidate) => ({ candidate, slips: distance(word.toLowerCase(), candidate.toLowerCase()) }))
    .sort((a, b) => a.slips - b.slips);
  return best && best.slips <= Math.min(4, word.length / 2) ? ` (did you mean ${best.candidate}?)` : '';
}

function distance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, at) => at);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++)
      next.push(Math.min(next[j] + 1, row[j + 1] + 1, row[j] + +(a[i] !== b[j])));
    row = next;
  }
  return row[b.length];
}
