import type { PartialAggregate } from '../../aggregate/aggregate';
import type { Figure } from '../../aggregate/statistics';
import { expand } from '../../sketch/expand';
import type { Sketch } from '../../sketch/sketch';
import { restricted } from '../../util/text';
import { dottedPath, withSuffix } from '../dotted';
import { type TagRules, tagsOf } from '../tags';
import { MAX_DATAGRAM_BYTES, pack } from './datagrams';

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

export const dogstatsd: Flavor = {
  seriesOf({ name, attributes }) {
    const tags = tagsOf(attributes, TAG_RULES).map(([key, value]) => `${key}:${value}`);
    return [dogName(name), tags.length > 0 ? `|#${tags}` : ''];
  },
  line: (name, tags, { suffix, value, isIncrement }) =>
    `${dogName(suffix ? `${name}.${suffix}` : name)}:${value}|${isIncrement ? 'c' : 'g'}${tags}`,
};

/**
 * A value at rate 1/n weighs n. Only powers of two are exact as rates, so a bin's count is split into
 * them, and the values of each rate share lines.
 */
export function distributionLines(name: string, tags: string, sketch: Sketch): string[] {
  const byPower: string[][] = [];
  for (const [value, times] of expand(sketch)) {
    const text = String(value === sketch.min || value === sketch.max ? value : Number(value.toPrecision(6)));
    for (let power = 0, rest = times; rest > 0; power++, rest = Math.floor(rest / 2)) {
      byPower[power] ??= [];
      if (rest % 2 === 1) byPower[power].push(text);
    }
  }
  return byPower.flatMap((values, power) => {
    const end = `|d${power > 0 ? `|@${2 ** -power}` : ''}${tags}`;
    const room = MAX_DATAGRAM_BYTES - Buffer.byteLength(`${name}:${end}`);
    return pack(values, ':', room).map((joined) => `${name}:${joined}${end}`);
  });
}
