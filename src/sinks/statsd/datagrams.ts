import { createSocket } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { networkFailure } from '../../delivery/failure';
import type { Address } from '../address';

/** Fits one Ethernet frame, also through a tunnel. */
export const MAX_DATAGRAM_BYTES = 1432;

/** A daemon's socket holds about ninety datagrams, and drops the rest in silence. So they go in short bursts. */
const DATAGRAMS_A_BURST = 8;
const PAUSE_MILLIS = 2;

/** Joins texts with a separator into as few as fit the limit. */
export function pack(texts: Iterable<string>, separator: string, maxBytes: number): string[] {
  const packed: string[] = [];
  let room = -1;
  for (const text of texts) {
    const bytes = Buffer.byteLength(text);
    const fits = bytes + 1 <= room;
    if (fits) packed[packed.length - 1] += separator + text;
    else packed.push(text);
    room = fits ? room - bytes - 1 : maxBytes - bytes;
  }
  return packed;
}

export async function sendDatagrams(
  { host, port, label }: Address,
  lines: string[],
  signal: AbortSignal,
): Promise<void> {
  let sent = 0;
  let socket: ReturnType<typeof createSocket> | undefined;
  try {
    // Daemons listen on IPv4 unless they are told otherwise, and UDP cannot try both.
    const [{ address, family }] = (await lookup(host, { all: true })).sort((a, b) => a.family - b.family);
    let refusal: Error | undefined;
    const open = createSocket(family === 6 ? 'udp6' : 'udp4').unref();
    socket = open.on('error', (error) => {
      refusal = error;
    });
    open.connect(port, address);
    await once(open, 'connect');
    // An empty datagram first: if nothing listens there, the refusal comes back before any data is lost.
    for (const [at, datagram] of ['', ...pack(lines, '\n', MAX_DATAGRAM_BYTES)].entries()) {
      signal.throwIfAborted();
      await new Promise((resolve, reject) =>
        open.send(datagram, (error) => (error ? reject(error) : resolve(0))),
      );
      sent = at;
      if (at % DATAGRAMS_A_BURST === 0) await sleep(PAUSE_MILLIS, 0, { ref: false });
      if (refusal) throw refusal;
    }
  } catch (error) {
    throw networkFailure(error, label, sent > 0);
  } finally {
    socket?.close();
  }
}
