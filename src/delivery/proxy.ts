export function isLoopback(hostname: string): boolean {
  return /^(localhost\.?|.+\.localhost|(\[?::ffff:)?127(\.\d{1,3}){3}\]?|\[?::1\]?)$/i.test(hostname);
}

const variable = (name: string): string =>
  (process.env[name] || process.env[name.toUpperCase()] || '').trim();

/** The URL of the proxy that the environment names for this address, if any. */
export function proxyFor(url: URL): string | undefined {
  const proxy = (url.protocol === 'https:' && variable('https_proxy')) || variable('http_proxy');
  if (proxy === '' || isLoopback(url.hostname) || isExempt(url)) return undefined;
  return proxy.includes('://') ? proxy : `http://${proxy}`;
}

/** An entry of `NO_PROXY` is a host or a domain, perhaps with a port, or `*` for all. */
function isExempt({ protocol, hostname, port }: URL): boolean {
  const ownPort = port || (protocol === 'https:' ? '443' : '80');
  return variable('no_proxy')
    .toLowerCase()
    .split(/[,\s]+/)
    .some((entry) => {
      const [, name, exemptPort = ownPort] = /^(?:\*?\.)?(.*?)(?::(\d+))?$/.exec(entry) ?? [];
      const isNamed = name === '*' || hostname === name || (name !== '' && hostname.endsWith(`.${name}`));
      return isNamed && exemptPort === ownPort;
    });
}
