import { type Attributes, pickAttributes } from '../aggregate/attributes';

export const INSTANCE = 'service.instance.id';

/** The resource attributes that become attributes of each series, unless the server is told others. */
export const DEFAULT_RESOURCE_ATTRIBUTES = [
  'service.name',
  'service.namespace',
  'deployment.environment',
  'deployment.environment.name',
  'host.name',
];

/** Whether an attribute tells one host or process of a service from another. */
export function isOfHost(key: string): boolean {
  return key === 'host.name' || key === INSTANCE;
}

/** The host or process that a series is of, if it says. A list names none. */
export function hostOf(attributes: Attributes): Attributes[string] | undefined {
  const host = attributes['host.name'] ?? attributes[INSTANCE];
  return Array.isArray(host) ? undefined : host;
}

export function acrossHosts(attributes: Attributes): Attributes {
  return hostOf(attributes) === undefined ? attributes : pickAttributes(attributes, (key) => !isOfHost(key));
}
