// Prometheus's text format, from names and attributes that may be anything.
import type { Attributes } from '../../aggregate/attributes';
import { type TagRules, tagsOf } from '../../sinks/tags';
import { ensure } from '../../util/maps';
import { restricted } from '../../util/text';

export type FamilyType = 'counter' | 'gauge' | 'summary';

/** A sample's ending (as in `_sum`), its value, and a label of its own. */
export type Sample = [suffix: string, value: number | undefined, label?: string];

const nameOf = (text: string): string => restricted(text, /\W+/g, 200).replace(/^(?=\d)/, '_');

const LABEL_RULES: TagRules = {
  key: (key) => nameOf(key).replace(/^(?=(project|unit|quantile|le|distinct)$|__)/, 'attribute_'),
  value: (value) => value.replace(/[\\"]/g, '\\$&').replace(/\n/g, '\\n'),
  maxTags: 64,
  maxBytes: 16_384,
};

/** Metrics can share a family only if they have the same stem. */
export function stemOf(name: string): string {
  return nameOf(name).replace(/_total$/, '');
}

/** The name that a metric's family has, unless one of another type has it already. */
export function usualName(type: FamilyType, name: string): string {
  return type === 'counter' ? `${stemOf(name)}_total` : nameOf(name);
}

/** `own` are labels that win over attributes. */
export function labelsOf(own: Record<string, string>, attributes: Attributes): string {
  const pairs = [
    ...Object.entries(own).map(([key, value]) => [key, LABEL_RULES.value(value)]),
    ...tagsOf(attributes, LABEL_RULES),
  ];
  return pairs
    .filter(([, value]) => value !== '')
    .map(([key, value]) => `${key}="${value}"`)
    .join();
}

export function headerOf(family: string, type: FamilyType, help: string): string {
  const escaped = help.trim().replaceAll('\\', '\\\\').replaceAll('\n', '\\n');
  return `# HELP ${family} ${escaped}\n# TYPE ${family} ${type}\n`;
}

/** A sample whose value is not known is left out. */
export function linesOf(family: string, labels: string, samples: readonly Sample[]): string {
  let lines = '';
  for (const [suffix, value, label] of samples) {
    const all = labels && label ? `${labels},${label}` : (label ?? labels);
    if (value !== undefined) lines += `${family}${suffix}${all && `{${all}}`} ${value}\n`;
  }
  return lines;
}

/** The server's own metrics, which are few enough to be collected before they are sent. */
export class Exposition {
  /** By name, each with its header. */
  readonly families = new Map<string, { type: FamilyType; text: string }>();

  add(
    type: FamilyType,
    name: string,
    own: Record<string, string>,
    attributes: Attributes,
    samples: Sample[],
    help = `The server's own ${name.replace('otel_sketch_server_', '').replaceAll('_', ' ')}.`,
  ): void {
    const family = usualName(type, name);
    ensure(this.families, family, () => ({ type, text: headerOf(family, type, help) })).text += linesOf(
      family,
      labelsOf(own, attributes),
      samples,
    );
  }
}
