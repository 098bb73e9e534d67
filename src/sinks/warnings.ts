// What a protocol cannot do is said once.
import { hostname } from 'node:os';
import { warn } from '../delivery/log';
import type { SinkOptions } from '../delivery/sink';

export class WarnOnce {
  private readonly topics = new Set<string>();

  constructor(private readonly sinkName?: string) {}

  say(topic: string, message: string): void {
    if (this.topics.has(topic)) return;
    this.topics.add(topic);
    warn(this.sinkName ? `${this.sinkName}: ${message}` : message);
  }
}

/** Other hosts do not send to a backend that is reached by this machine's own address. */
export function isLocal(destination: string): boolean {
  return ['localhost', '127.0.0.1', '[::1]'].includes(new URL(destination).hostname);
}

/** Whether other hosts may send to this backend under the same names, for a sink that adds no host by default. */
export function mayMeetOtherHosts(destination: string, options: SinkOptions): boolean {
  const { prefix = '', resourceAttributes = [] } = options;
  const namesHost =
    prefix.includes(hostname().split('.')[0]) ||
    resourceAttributes.some((key) => !/^service\.name/.test(key));
  return !namesHost && !isLocal(destination);
}

export const NO_HOST =
  "its series do not name this host, so other hosts that send them overwrite one another. Add 'host.name' to " +
  'resourceAttributes if there are any.';
