import { createSocket } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Trip, UdpErrand } from './errand';

/** A daemon's socket holds about ninety datagrams, and drops the rest in silence. So they go in short bursts. */
const DATAGRAMS_A_BURST = 8;
const PAUSE_MILLIS = 2;

export async function sendDatagrams(
  { host, port, datagrams }: UdpErrand,
  { signal, onSent }: Trip,
): Promise<undefined> {
  // Daemons listen on IPv4 unless they are told otherwise, and UDP cannot try both.
  const [{ address, family }] = (await lookup(host, { all: true })).sort((a, b) => a.family - b.family);
  let refusal: Error | undefined;
  const socket = createSocket(family === 6 ? 'udp6' : 'udp4').unref();
  socket.on('error', (error) => {
    refusal = error;
  });
  try {
    socket.connect(port, address);
    await once(socket, 'connect');
    // An empty datagram first: if nothing listens there, the refusal comes back before any data is lost.
    for (const [at, datagram] of ['', ...datagrams].entries()) {
      signal.throwIfAborted();
      // It leaves within the call, and the process may end before the callback.
      onSent(at);
      const error = await new Promise<Error | null>((resolve) => socket.send(datagram, resolve));
      if (error) {
        onSent(Math.max(0, at - 1));
        throw error;
      }
      if (at % DATAGRAMS_A_BURST === 0) await sleep(PAUSE_MILLIS, 0, { ref: false });
      if (refusal) throw refusal;
    }
  } finally {
    socket.close();
  }
}
