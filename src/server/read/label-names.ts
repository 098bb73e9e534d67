// On /prometheus a parameter may name an attribute by its key, `http.route`, or by its label, `http_route`.
import type { Attributes } from '../../aggregate/attributes';
import { matcher } from '../../delivery/shape';
import { labelName, labelsOf } from '../../sinks/prometheus/labels';
import { withProject } from '../forward/names';
import type { Selection } from './where';

/** Like `matcher`, for either name of an attribute. */
export function keyMatcher(patterns: readonly string[]): (key: string) => boolean {
  if (patterns.length === 0) return () => false;
  const matches = matcher(patterns);
  const isNotExcluded = matcher(['*', ...patterns.filter((pattern) => pattern.startsWith('!'))]);
  return (key) => {
    const names = [key, key === 'project' ? 'exported_project' : labelName(key, true)];
    return names.some(matches) && names.every(isNotExcluded);
  };
}

/** An attribute comes before a label of the same name. */
export function isSelected(selection: Selection, attributes: Attributes, project: string): boolean {
  if (selection.keys.every((key) => Object.hasOwn(attributes, key))) return selection.matches(attributes);
  const labels = labelsOf(withProject(attributes, project), { kind: 'histogram' });
  return selection.matches({ ...Object.fromEntries(labels), ...attributes });
}
