import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { text } from 'node:stream/consumers';
import { listen } from './harness.mjs';

/** Names and values that would break a line, a tag or a request if they were written as they are. */
export const AWKWARD = [
  'a\nb:1|c',
  'a|b',
  'a:b',
  'a,b',
  'a;b=c',
  'a b',
  '#a',
  '~a',
  '',
  '..',
  '東京',
  '大阪',
  'x'.repeat(10_000),
  `${'x'.repeat(10_000)}y`,
];

/** Records each awkward text as a name, a key and a value, and one plain series. Returns the total recorded. */
export function recordAwkward(meter) {
  for (const awkward of AWKWARD) {
    meter.createCounter(awkward).add(1);
    meter.createCounter('keys').add(1, { [awkward]: 'v' });
    meter.createCounter('values').add(1, { k: awkward });
  }
  meter
    .createCounter('many')
    .add(1, Object.fromEntries(Array.from({ length: 100 }, (_, n) => [`key${n}`, '東'.repeat(300)])));
  meter.createCounter('plain').add(7);
  return AWKWARD.length * 3 + 1 + 7;
}

export async function udpBackend(t, port = 0) {
  const datagrams = [];
  const socket = createSocket('udp4').on(
    'message',
    (datagram) => datagram.length > 0 && datagrams.push(datagram),
  );
  await once(socket.bind(port, '127.0.0.1'), 'listening');
  t.after(() => socket.close());
  return {
    datagrams,
    endpoint: `127.0.0.1:${socket.address().port}`,
    lines: () => datagrams.flatMap((datagram) => String(datagram).split('\n')),
  };
}

/** Reads as Carbon does. `intercept` may deal with a connection itself, and then returns true. */
export async function tcpBackend(t, { port, intercept } = {}) {
  const lines = [];
  const server = createServer({ allowHalfOpen: true }, async (socket) => {
    socket.on('error', () => {});
    if (await intercept?.(socket)) return;
    lines.push(
      ...(await text(socket.iterator({ destroyOnReturn: false })).catch(() => '')).split('\n').slice(0, -1),
    );
    socket.end();
  });
  return { lines, endpoint: `127.0.0.1:${await listen(t, server, port)}` };
}
