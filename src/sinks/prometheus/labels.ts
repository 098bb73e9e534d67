import type { Metric } from '../../aggregate/aggregate';
import type { Attributes } from '../../aggregate/attributes';
import { underscored } from './names';

export type Label = readonly [name: string, value: string];

/**
 * A series' labels, sorted by name. As OTel's specification has it, a value that is no string is written as JSON,
 * and the values of keys that get one name are joined with `;`. To Prometheus an empty label is none.
 */
export function labelsOf(attributes: Attributes, { kind, scope }: Pick<Metric, 'kind' | 'scope'>): Label[] {
  const labels = new Map<string, string>();
  for (const key of Object.keys(attributes)) {
    const given = attributes[key];
    const value = typeof given === 'string' ? given : JSON.stringify(given);
    if (value === '') continue;
    const name = labelName(key, kind === 'histogram');
    const earlier = labels.get(name);
    labels.set(name, earlier === undefined ? value : `${earlier};${value}`);
  }
  if (scope?.name) labels.set('otel_scope_name', scope.name.toWellFormed());
  if (scope?.version) labels.set('otel_scope_version', scope.version.toWellFormed());
  if (scope?.schemaUrl) labels.set('otel_scope_schema_url', scope.schemaUrl.toWellFormed());
  return [...labels].sort(([a], [b]) => (a < b ? -1 : 1));
}

export function labelName(key: string, hasBuckets: boolean): string {
  const name = underscored(key);
  const isRefused = /^\d/.test(name) || (hasBuckets && name === 'le');
  return isRefused ? `key_${name}` : name;
}

/** As they stand between the braces of the text formats. It is equal exactly for equal labels. */
export function labelText(labels: readonly Label[]): string {
  return labels.map(([name, value]) => `${name}="${escaped(value)}"`).join();
}

export function escaped(text: string): string {
  return text.replace(/[\\"\n]/g, (special) => (special === '\n' ? '\\n' : `\\${special}`));
}
