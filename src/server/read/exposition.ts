// Prometheus's text format, from names and attributes that may be anything.
import type { Attributes } from '../../aggregate/attributes';
import { type TagRules, tagsOf } from '../../sinks/tags';
import { ensure } from '../../util/maps';
import { hashText, restricted } from '../../util/text';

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

export class Exposition {
  private readonly families = new Map<string, { type: FamilyType; lines: string[]; series: Set<string> }>();
  /** The family that each sample name belongs to: a summary `a` has `a_sum` and `a_count` too. */
  private readonly owners = new Map<string, string>();

  /** `own` are labels that win over attributes. `origin` tells apart two series whose names and labels come out equal. */
  add(
    type: FamilyType,
    name: string,
    own: Record<string, string>,
    attributes: Attributes,
    samples: Sample[],
    origin = '',
  ): void {
    const family = this.familyName(
      type,
      type === 'counter' ? `${nameOf(name).replace(/_total$/, '')}_total` : nameOf(name),
    );
    const { lines, series } = ensure(this.families, family, () => ({
      type,
      lines: [],
      series: new Set<string>(),
    }));
    const pairs = [
      ...Object.entries(own).map(([key, value]) => [key, LABEL_RULES.value(value)]),
      ...tagsOf(attributes, LABEL_RULES),
    ];
    const labels = pairs.filter(([, value]) => value !== '').map(([key, value]) => `${key}="${value}"`);
    if (series.has(labels.join())) labels.push(`distinct="${hashText(origin).toString(36)}"`);
    series.add(labels.join());
    for (const [suffix, value, label] of samples) {
      const all = (label ? [...labels, label] : labels).join();
      if (value !== undefined) lines.push(`${family}${suffix}${all && `{${all}}`} ${value}\n`);
    }
  }

  toString(): string {
    return Array.from(
      this.families,
      ([name, { type, lines }]) => `# TYPE ${name} ${type}\n${lines.join('')}`,
    ).join('');
  }

  private familyName(type: FamilyType, wanted: string): string {
    const claim = `${type} ${wanted}`;
    const names = type === 'summary' ? [wanted, `${wanted}_sum`, `${wanted}_count`] : [wanted];
    if (names.some((name) => (this.owners.get(name) ?? claim) !== claim))
      return this.familyName(type, `${wanted}_${type}`);
    for (const name of names) this.owners.set(name, claim);
    return wanted;
  }
}
