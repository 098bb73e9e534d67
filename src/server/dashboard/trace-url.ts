import * as parse from '../../settings/parsers';

/** The template becomes a link that every reader of the dashboard gets, so it may hold no script and no password. */
export function traceUrlOf(value: unknown): string {
  const template = parse.text(value);
  const example = template.replaceAll(/\{(traceId|spanId)\}/g, 'a');
  if (!(/^https?:\/\//i.test(template) && template.includes('{traceId}') && URL.canParse(example)))
    throw new Error('an http or https URL with {traceId}, as in https://jaeger.example.com/trace/{traceId}');
  const { username, password } = new URL(example);
  if (username || password) throw new Error('a URL without a user name or a password');
  return template;
}
