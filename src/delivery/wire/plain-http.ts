// HTTP for the worker thread, with Node's own client: in a bundle, a worker has no way to load undici.
import { once } from 'node:events';
import type { ClientRequest, IncomingMessage, RequestOptions } from 'node:http';
import { isIP, type Socket } from 'node:net';
import { unescape as percentDecoded } from 'node:querystring';
import { type HttpAnswer, type HttpErrand, MAX_REPLY_BYTES, type Trip } from './errand';

export async function sendRequest(errand: HttpErrand, { signal, onSent }: Trip): Promise<HttpAnswer> {
  const url = new URL(errand.url);
  const [via, options] = await routeTo(url, errand, signal);
  const headers = { host: url.host, ...errand.headers, ...options.headers };
  const request = open(via, { ...options, method: errand.method, headers, signal });
  request.on('socket', (socket) =>
    socket.once(via.protocol === 'https:' ? 'secureConnect' : 'connect', () => onSent(1)),
  );
  const [response] = (await once(request.end(errand.body), 'response')) as [IncomingMessage];
  const status = response.statusCode ?? 0;
  const parts: Buffer[] = [];
  let bytes = 0;
  try {
    for await (const part of response) {
      bytes += part.length;
      if (bytes > MAX_REPLY_BYTES) break;
      parts.push(part);
    }
  } catch (error) {
    // A refusal is an answer even if the server hangs up before its body is whole.
    if (status < 300) throw error;
  }
  return { status, headers: response.headers, body: Buffer.concat(parts) };
}

function open(url: URL, options: RequestOptions): ClientRequest {
  // Loading TLS takes time that a plain request can spare.
  const client: typeof import('node:http') =
    url.protocol === 'https:' ? require('node:https') : require('node:http');
  // An error after the answer has nobody waiting for it.
  return client.request(url.origin, options).on('error', () => {});
}

/** Where to connect, and with which options: directly, to a proxy, or through a proxy's tunnel. */
async function routeTo(
  url: URL,
  { connect, proxy }: HttpErrand,
  signal: AbortSignal,
): Promise<[URL, RequestOptions]> {
  const path = url.pathname + url.search;
  if (!proxy) return [url, { ...connect, path, agent: false }];
  const via = new URL(proxy);
  if (!via.protocol.startsWith('http'))
    throw new Error('a SOCKS proxy cannot be used while the process ends');
  const login = Buffer.from(percentDecoded(`${via.username}:${via.password}`)).toString('base64');
  const headers = via.username ? { 'proxy-authorization': `Basic ${login}` } : {};
  if (url.protocol === 'http:') return [via, { path: url.origin + path, headers, agent: false }];

  const target = `${url.hostname}:${url.port || 443}`;
  const asking = open(via, {
    method: 'CONNECT',
    path: target,
    headers: { ...headers, host: target },
    agent: false,
    signal,
  });
  const [{ statusCode }, socket] = (await once(asking.end(), 'connect')) as [IncomingMessage, Socket];
  if (statusCode !== 200) throw new Error(`Proxy response (${statusCode})`);
  const tls: typeof import('node:tls') = require('node:tls');
  const host = url.hostname.replace(/^\[(.*)\]$/, '$1');
  const servername = isIP(host) ? undefined : host;
  return [url, { path, createConnection: () => tls.connect({ ...connect, socket, host, servername }) }];
}
