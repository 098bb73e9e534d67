import type { PartialAggregate } from '../../aggregate/aggregate';
import type { Figure } from '../../aggregate/statistics';
import { expand } from '../../sketch/expand';
import type { Sketch } from '../../sketch/sketch';
import { restricted } from '../../util/text';
import { dottedPath, withSuffix } from '../dotted';
import { type TagRules, tagsOf } from '../tags';
import type { WarnOnce } from '../warnings';
import { MAX_DATAGRAM_BYTES, pack } from './datagrams';
import type { StatsdSinkOptions } from './sink';

/** How one flavour names a series, and writes a figure of it. */
export interface Flavor {
  seriesOf(aggregate: PartialAggregate): [name: string, tags: string];
  line(name: string, tags: string, figure: Figure): string;
}

/** A negative gauge takes two lines, and both must fit one datagram. */
const MAX_PLAIN_NAME = 650;

export const plain: Flavor = {
  seriesOf: (aggregate) => [dottedPath(aggregate), ''],
  line(path, _, { suffix, value, isIncrement }) {
    const name = restricted(withSuffix(path, suffix), /:/g, MAX_PLAIN_NAME);
    if (isIncrement) return `${name}:${value}|c`;
    // A sign makes a gauge's value a change.
    return `${value < 0 ? `${name}:0|g\n` : ''}${name}:${value}|g`;
  },
};

/** For a sketch of one value. Sampling gave it its weight, which StatsD applies to the count. */
export function timerLine(name: string, { max, count }: Sketch): string {
  return `${name}:${max}|ms${count === 1 ? '' : `|@${Number((1 / count).toFixed(12))}`}`;
}

const dogName = (name: string): string => restricted(name, /[^\w.]+/g, 200).replace(/^(?![a-z])/i, 'm');

const TAG_RULES: TagRules = {
  // Datadog's own name for the service.
  key: (key) => (key === 'service.name' ? 'service' : restricted(key, /[^\p{L}\p{N}_./-]+/gu, 80)),
  value: (value) => restricted(value, /[^\p{L}\p{N}_./:-]+/gu, 119),
  maxTags: 100,
  maxBytes: 1000,
};

/** Leaves most of a line's room for tags to those of the series. */
const MAX_CONSTANT_BYTES = 600;

/** `constants` are added to each series that has no tag of that key. */
export function dogstatsd(constants: ReadonlyMap<string, string>, warnings: WarnOnce): Flavor {
  const added: [key: string, text: string][] = [];
  let bytes = 0;
  for (const [given, value] of constants) {
    const key = TAG_RULES.key(given);
    const text = value === '' ? key : `${key}:${TAG_RULES.value(value)}`;
    const size = Buffer.byteLength(text) + 1;
    if (bytes + size > MAX_CONSTANT_BYTES) {
      warnings.say(
        'tags',
        `DD_TAGS is over ${MAX_CONSTANT_BYTES} bytes, so its tags from ${key} on are left out`,
      );
      break;
    }
    added.push([key, text]);
    bytes += size;
  }
  const rules = { ...TAG_RULES, maxBytes: TAG_RULES.maxBytes - bytes };
  return {
    seriesOf({ name, attributes }) {
      const own = tagsOf(attributes, rules);
      const tags = own.map(([key, value]) => `${key}:${value}`);
      for (const [key, text] of added) if (!own.some(([ownKey]) => ownKey === key)) tags.push(text);
      return [dogName(name), tags.length > 0 ? `|#${tags}` : ''];
    },
    line: (name, tags, { suffix, value, isIncrement }) =>
      `${dogName(suffix ? `${name}.${suffix}` : name)}:${value}|${isIncrement ? 'c' : 'g'}${tags}`,
  };
}

/**
 * A value at rate 1/n weighs n. Only powers of two are exact as rates, so a bin's count is split into
 * them, and the values of each rate share lines.
 */
export function distributionLines(
  name: string,
  tags: string,
  sketch: Sketch,
  { packValues = true, histogramType }: StatsdSinkOptions,
): string[] {
  const type = histogramType === 'histogram' ? 'h' : 'd';
  const byPower: string[][] = [];
  for (const [value, times] of expand(sketch)) {
    const text = String(value === sketch.min || value === sketch.max ? value : Number(value.toPrecision(6)));
    for (let power = 0, rest = times; rest > 0; power++, rest = Math.floor(rest / 2)) {
      byPower[power] ??= [];
      if (rest % 2 === 1) byPower[power].push(text);
    }
  }
  return byPower.flatMap((values, power) => {
    const end = `|${type}${power > 0 ? `|@${2 ** -power}` : ''}${tags}`;
    const room = MAX_DATAGRAM_BYTES - Buffer.byteLength(`${name}:${end}`);
    return (packValues ? pack(values, ':', room) : values).map((joined) => `${name}:${joined}${end}`);
  });
}
