import { connect, type Socket } from 'node:net';
import type { TcpErrand, Trip } from './errand';

/** How long to wait for a relay that has all the lines, and keeps its side of the connection open. */
const LINGER_MILLIS = 2000;
/** Enough to repeat a lost SYN once. */
const CONNECT_MILLIS = 1500;

/** Keeps a socket from holding the process. One that is still connecting always does, so that has a short limit. */
export function detach(socket: Socket): Socket {
  socket.unref().ref = () => socket;
  const giveUp = (): void => {
    if (socket.connecting) socket.destroy(new Error(`no connection within ${CONNECT_MILLIS} ms`));
  };
  // After a stall, the news of the connection comes just after the timer.
  return socket.once('connectionAttempt', () =>
    setTimeout(() => setImmediate(giveUp), CONNECT_MILLIS).unref(),
  );
}

/**
 * Carbon acknowledges nothing, but it closes its side once it has read all that came before our end. So
 * each request has a connection of its own, and the next waits until Carbon has caught up.
 */
export function sendLines({ host, port, lines }: TcpErrand, { signal, onSent }: Trip): Promise<undefined> {
  return new Promise((resolve, reject) => {
    let linger: NodeJS.Timeout | undefined;
    const socket = detach(connect({ host, port, signal, allowHalfOpen: true }));
    const settle = (error?: unknown): void => {
      clearTimeout(linger);
      socket.destroy();
      if (error) reject(error);
      else resolve(undefined);
    };
    socket.on('connect', () => {
      onSent(1);
      socket.end(lines);
    });
    socket.on('finish', () => {
      linger = setTimeout(settle, LINGER_MILLIS).unref();
    });
    socket.on('data', () => settle(new Error('it answered, which Carbon never does: check the port')));
    socket.on('end', () => settle(socket.writableLength > 0 && new Error('it closed the connection early')));
    socket.on('error', settle);
  });
}
