// The variables that Datadog's own clients read. They apply to the dogstatsd flavour alone.
import * as parse from '../../settings/parsers';
import type { Variables } from '../../settings/settings';
import { messageOf } from '../../util/text';
import type { WarnOnce } from '../warnings';

const udpEndpoint = parse.endpointOf('udp');

const TAG_VARIABLES = {
  DD_ENTITY_ID: 'dd.internal.entity_id',
  DD_ENV: 'env',
  DD_SERVICE: 'service',
  DD_VERSION: 'version',
};

/** Throws if a variable is invalid, since the default might be the wrong place to send to. */
export function agentEndpoint(variables: Variables, warnings: WarnOnce): string {
  const read = <T>(name: string, parser: parse.Parser<T>): T | undefined => {
    try {
      return variables.has(name) ? parser(variables.get(name)) : undefined;
    } catch (error) {
      throw new Error(`${name} must be ${messageOf(error)}`);
    }
  };
  const isSocket = (value = ''): boolean => /^(unix\w*:|\\\\\.\\pipe\\)/.test(value);
  const readAddress = (name: string): string | undefined => {
    if (!isSocket(variables.get(name))) return read(name, udpEndpoint);
    warnings.say(name, `${name} is ignored, as it names a socket file. The agent must also listen on UDP.`);
    return undefined;
  };
  const whole = readAddress('DD_DOGSTATSD_URL');
  if (whole) return whole;
  const url = new URL(readAddress('DD_AGENT_HOST') ?? 'udp://127.0.0.1');
  url.port ||= String(read('DD_DOGSTATSD_PORT', parse.port) ?? '');
  return url.href;
}

/** The tags of every line, the most important first. One without a value has an empty one. */
export function constantTags(variables: Variables): Map<string, string> {
  const tags = new Map<string, string>();
  for (const [variable, key] of Object.entries(TAG_VARIABLES)) {
    const value = variables.get(variable);
    if (value) tags.set(key, value);
  }
  const list = variables.get('DD_TAGS') ?? '';
  for (const tag of list.split(list.includes(',') ? ',' : /\s+/)) {
    const [key, ...value] = tag.split(':').map((part) => part.trim());
    if (key && !tags.has(key)) tags.set(key, value.join(':'));
  }
  return tags;
}
