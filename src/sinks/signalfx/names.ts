import { joinAttributes, type RawAttributes } from '../../aggregate/attributes';
import { bounded, restricted } from '../../util/text';
import { type TagRules, tagsOf } from '../tags';

export const MAX_NAME = 256;

export function keyOf(key: string): string {
  return restricted(key, /[^\w-]+/g, 126).replace(/^(?=[^a-z]|(sf|aws|gcp|azure)_)/i, 'x_');
}

const RULES: TagRules = {
  key: keyOf,
  value: (value) => bounded(value, MAX_NAME) || '_',
  maxTags: 36,
  maxBytes: Infinity,
};

/** The series' own attributes win over the defaults. */
export function dimensionsOf(defaults: RawAttributes, attributes: RawAttributes): Record<string, string> {
  return Object.fromEntries(tagsOf(joinAttributes(defaults, attributes), RULES));
}

/** A long name is cut before its suffix, so that the statistics of one metric still read as such. */
export function metricName(name: string, suffix: string): string {
  const end = suffix && `.${bounded(suffix, 30)}`;
  return restricted(name, /\p{Cc}+/gu, MAX_NAME - 31) + end;
}
