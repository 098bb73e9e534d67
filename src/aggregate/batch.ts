import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import type { PartialAggregate } from './aggregate';
import type { Attributes } from './attributes';

/** The writer of a batch: one run of one process. */
export interface Source {
  /** Its OTel resource attributes. */
  resource: Attributes;
  /** Unique to one exporter in one run of a process. */
  instance: string;
  /** The name of its machine. */
  host: string;
  /** When it started, in milliseconds since the epoch. */
  startedAt: number;
  /** @internal How often it reports. */
  intervalMillis?: number;
  /** @internal This is its last batch. */
  hasEnded?: boolean;
  /** @internal Its number among the live processes of its service on its host, for a sink that needs one. */
  slot?: number;
}

/** The aggregates of one flush. Sinks share them, so treat them as read-only. */
export interface Batch {
  source: Source;
  aggregates: readonly PartialAggregate[];
  /** @internal Each aggregate is one value, passed on as it was recorded. */
  isImmediate?: boolean;
  /** @internal It is empty, and only says that a process with no instruments runs. */
  isAnnouncement?: boolean;
  /** @internal It is empty, and says that a forwarded window which ends at this time is complete. */
  closesAt?: number;
}

/** For aggregates that are merged over many processes. */
export const NO_SOURCE: Source = { resource: {}, instance: '', host: '', startedAt: 0 };

export function localSource(resource: Attributes): Source {
  const startedAt = Math.round(Date.now() - process.uptime() * 1000);
  return { resource, instance: randomUUID(), host: hostname(), startedAt };
}

/** The resource, with `host.name` and `service.instance.id` filled in where it has none. */
export function identity({ resource, instance, host }: Source): Attributes {
  return {
    ...(host && { 'host.name': host }),
    ...(instance && { 'service.instance.id': instance }),
    ...resource,
  };
}
