// What the commands share that call a running server's API.

import { withoutSecrets } from '../delivery/http';
import * as parse from '../settings/parsers';
import { readVariables } from '../settings/settings';
import { messageOf } from '../util/text';
import { type Flag, type Flags, UsageError } from './command';

const DEFAULT_ENDPOINT = 'localhost:4319';
const MAX_WAIT_MILLIS = 5 * 60_000;

export const SERVER_FLAGS: Record<string, Flag> = {
  endpoint: {
    value: 'URL',
    help: `The server (default: OTEL_EXPORTER_SKETCH_ENDPOINT, or ${DEFAULT_ENDPOINT})`,
  },
  project: { value: 'NAME', help: "The project (default: the token's, or default)" },
  token: { value: 'TOKEN', help: 'From "otel-sketch token" (default: OTEL_SKETCH_TOKEN)' },
};

export const WHERE_FLAG: Flag = {
  value: 'KEY=PATTERN',
  help: 'Only the series that match; also KEY!=PATTERN, with * for any text; repeatable',
  isRepeatable: true,
};

/** One for each value of a flag. A flag that was not given has none. */
export type Parameters = Record<string, Flags[string]>;

function checked<T>(what: string, parser: parse.Parser<T>, value: unknown): T {
  try {
    return parser(value);
  } catch (error) {
    throw new UsageError(`${what} must be ${messageOf(error)}`);
  }
}

function urlOf(flags: Flags, route: string, parameters: Parameters): URL {
  const given = flags.endpoint ?? readVariables().get('OTEL_EXPORTER_SKETCH_ENDPOINT') ?? DEFAULT_ENDPOINT;
  const endpoint = new URL(checked('the endpoint', parse.endpointOf('http', 'https'), given));
  const url = new URL(`${withoutSecrets(endpoint)}/api/v1/${route}`);
  for (const [key, values] of Object.entries({ ...parameters, project: flags.project })) {
    for (const value of [values ?? []].flat()) url.searchParams.append(key, String(value));
  }
  return url;
}

/** The server's answer. A refusal becomes an error with the server's words. */
export async function askServer<Answer>(
  flags: Flags,
  method: 'GET' | 'DELETE',
  route: string,
  parameters: Parameters,
): Promise<Answer> {
  const url = urlOf(flags, route, parameters);
  const token = flags.token ?? readVariables().get('OTEL_SKETCH_TOKEN');
  const headers = token
    ? { authorization: `Bearer ${checked('the token', parse.credential, token)}` }
    : undefined;
  const signal = AbortSignal.timeout(MAX_WAIT_MILLIS);
  const response = await fetch(url, { method, headers, signal, redirect: 'manual' }).catch((error) => {
    throw new Error(`no answer from ${url.origin}: ${messageOf(error.cause ?? error)}`);
  });
  const answer = (await response.json().catch(() => undefined)) as { message?: unknown } | undefined;
  if (response.ok && answer) return answer as Answer;
  if (typeof answer?.message !== 'string')
    throw new Error(`${url.origin} answered ${response.status}, but not as otel-sketch serve does`);
  const hint = response.status === 404 ? ' (is it older than this command?)' : '';
  throw new (response.status === 400 ? UsageError : Error)(
    `the server answered ${response.status}: ${answer.message}${hint}`,
  );
}
