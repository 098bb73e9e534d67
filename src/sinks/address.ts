import type { Address } from '../delivery/wire/errand';

/** Where a `tcp://` or `udp://` endpoint is, with a label for messages. */
export function addressOf(endpoint: string, defaultPort: number): Address & { label: string } {
  const { protocol, hostname, port } = new URL(endpoint);
  const number = Number(port || defaultPort);
  return {
    host: hostname.replace(/^\[(.*)\]$/, '$1'),
    port: number,
    label: `${protocol}//${hostname}:${number}`,
  };
}
