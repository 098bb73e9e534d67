export interface Address {
  host: string;
  port: number;
  /** For messages. */
  label: string;
}

/** Where a `tcp://` or `udp://` endpoint is. */
export function addressOf(endpoint: string, defaultPort: number): Address {
  const { protocol, hostname, port } = new URL(endpoint);
  const number = Number(port || defaultPort);
  return {
    host: hostname.replace(/^\[(.*)\]$/, '$1'),
    port: number,
    label: `${protocol}//${hostname}:${number}`,
  };
}
