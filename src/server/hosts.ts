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

/** Without what tells one host or process of a service from another. */
export function acrossHosts(attributes: Attributes): Attributes {
  return pickAttributes(attributes, (key) => key !== 'host.name' && key !== INSTANCE);
}
