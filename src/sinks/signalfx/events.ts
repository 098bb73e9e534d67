import { bounded } from '../../util/text';
import { dimensionsOf, keyOf, MAX_NAME } from './names';

const CATEGORIES = [
  'USER_DEFINED',
  'ALERT',
  'AUDIT',
  'JOB',
  'COLLECTD',
  'SERVICE_DISCOVERY',
  'EXCEPTION',
  'AGENT',
] as const;
const MAX_EVENTS = 1000;

/** Something that happened, such as a deployment, to show on SignalFx's charts. */
export interface SignalfxEvent {
  /** The event's name. */
  eventType: string;
  /** The default is `USER_DEFINED`. */
  category?: (typeof CATEGORIES)[number];
  /** Added to the sink's `dimensions`. */
  dimensions?: Readonly<Record<string, string>>;
  /** Details that are shown with it, and cannot be filtered by. */
  properties?: Readonly<Record<string, string | number | boolean>>;
  /** Milliseconds since the epoch. The default is now. */
  timestamp?: number;
}

/** @internal Throws if an event is not valid. */
export function encodeEvents(
  events: readonly SignalfxEvent[],
  defaults: Readonly<Record<string, string>>,
): string {
  if (!Array.isArray(events) || events.length > MAX_EVENTS) {
    throw new TypeError(`sendEvents takes an array of at most ${MAX_EVENTS} events`);
  }
  const encode = (event: SignalfxEvent): object => {
    const {
      eventType,
      category = 'USER_DEFINED',
      dimensions = {},
      properties = {},
      timestamp = Date.now(),
    } = event ?? {};
    if (typeof eventType !== 'string' || eventType === '') throw new TypeError('an event needs an eventType');
    if (!CATEGORIES.includes(category))
      throw new TypeError(`an event's category must be one of ${CATEGORIES.join(', ')}`);
    if (!(Number(timestamp) > 0))
      throw new TypeError("an event's timestamp must be milliseconds since the epoch");
    const kept = Object.entries(properties).map(([key, value]) => [
      keyOf(key),
      typeof value === 'string' ? bounded(value, MAX_NAME) : value,
    ]);
    return {
      category,
      eventType: bounded(eventType, MAX_NAME),
      dimensions: dimensionsOf(defaults, dimensions),
      properties: Object.fromEntries(kept),
      timestamp: Math.round(timestamp),
    };
  };
  return JSON.stringify(events.map(encode));
}
