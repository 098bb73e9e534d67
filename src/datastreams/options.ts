import { joinAttributes } from '../aggregate/attributes';
import { configureDelivery, type Delivery, type DeliveryOptions, deliveryFields } from '../config/delivery';
import * as parse from '../settings/parsers';
import { checkOptions, type Fields, Settings, type Variables } from '../settings/settings';
import { httpEndpoint } from '../settings/sink-fields';
import type { Node } from './agent-sink';

/** The options of `DataStreams`. Each wins over its variable. */
export interface DataStreamsOptions
  extends Pick<
    DeliveryOptions,
    'sinks' | 'exportTimeoutMillis' | 'exitTimeoutMillis' | 'spoolDir' | 'onError'
  > {
  /** The default is `DD_DATA_STREAMS_ENABLED`, or true. Disabled, every call does nothing. */
  enabled?: boolean;
  /** The default is `DD_SERVICE`, or the resource's `service.name`. */
  service?: string;
  /** The default is `DD_ENV`, or the resource's `deployment.environment.name`. */
  env?: string;
  /** Datadog's second primary tag, as `key:value`. */
  primaryTag?: string;
  /**
   * The agent, as a URL or `unix:///path`. The default is `DD_TRACE_AGENT_URL`, or `DD_AGENT_HOST` and
   * `DD_TRACE_AGENT_PORT`. With none of these it is `localhost:8126`, or no agent if there are `sinks`.
   */
  endpoint?: string;
  /** The OTel resource. The default is what `OTEL_SERVICE_NAME` and `OTEL_RESOURCE_ATTRIBUTES` say. */
  resource?: { attributes: Readonly<Record<string, unknown>> };
}

function hostAndPort(_: string, variables: Variables): string {
  return httpEndpoint(
    parse.hostAndPort(
      variables.get('DD_AGENT_HOST') ?? 'localhost',
      variables.get('DD_TRACE_AGENT_PORT') ?? '8126',
    ),
  );
}

const { sinks, exportTimeoutMillis, exitTimeoutMillis, spoolDir, onError } = deliveryFields;
const fields: Fields<DataStreamsOptions> = {
  ...{ sinks, exportTimeoutMillis, exitTimeoutMillis, spoolDir, onError },
  enabled: {
    parse: parse.flag,
    aliases: [
      {
        names: ['DD_DATA_STREAMS_ENABLED'],
        parse: (value) => value !== '0' && (value === '1' || parse.flag(value)),
      },
    ],
  },
  service: { parse: parse.text, aliases: [{ names: ['DD_SERVICE'] }] },
  env: { parse: parse.text, aliases: [{ names: ['DD_ENV'] }] },
  primaryTag: { parse: parse.text },
  endpoint: {
    parse: (value) => (/^unix:\/\/\//.test(String(value)) ? parse.text(value) : httpEndpoint(value)),
    aliases: [
      { names: ['DD_TRACE_AGENT_URL'] },
      { names: ['DD_AGENT_HOST', 'DD_TRACE_AGENT_PORT'], parse: hostAndPort },
    ],
    isAddress: true,
  },
  resource: {
    parse(value) {
      if (typeof Object(value).attributes !== 'object') throw new Error('an OTel resource');
      return value as NonNullable<DataStreamsOptions['resource']>;
    },
  },
};

/** @internal Undefined if it is disabled. Throws if an option is invalid. */
export function configure(
  given: DataStreamsOptions,
): { node: Node; agent?: string; delivery: Delivery } | undefined {
  const settings = new Settings();
  const checked = checkOptions('DataStreams', given, fields);
  const { options, isOff } = settings.read('datadog', checked, fields, () => []);
  const { enabled, service, env, primaryTag = '', endpoint, resource, sinks = [], ...rest } = options;
  if (enabled === false) return undefined;
  const delivery = configureDelivery('DataStreams', { ...rest, sinks }, settings);
  if (delivery.isDisabled) return undefined;
  const known: Record<string, unknown> = { ...delivery.resource, ...resource?.attributes };
  const node = {
    service: service ?? String(known['service.name'] ?? 'unnamed-nodejs-service'),
    env: env ?? String(known['deployment.environment.name'] ?? known['deployment.environment'] ?? ''),
    primaryTag,
  };
  const agent = isOff ? undefined : (endpoint ?? (sinks.length > 0 ? undefined : 'http://localhost:8126'));
  return {
    node,
    agent,
    delivery: { ...delivery, resource: joinAttributes(known, { 'service.name': node.service }) },
  };
}
