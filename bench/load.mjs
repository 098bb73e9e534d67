// Sends a fixed number of GET requests to a loopback port over raw sockets, so that the server is the limit.
import { connect } from 'node:net';

const CONNECTIONS = 32;

function send(requests) {
  const connection = (resolve) => {
    let left = requests / CONNECTIONS;
    const socket = connect(Number(process.argv[2]), '127.0.0.1');
    const next = () =>
      left-- > 0 ? socket.write('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n') : socket.end(resolve);
    socket.on('connect', next).on('data', next);
  };
  return Promise.all(Array.from({ length: CONNECTIONS }, () => new Promise(connection)));
}

const [warmUp, timed] = [32_000, 64_000];
await send(warmUp);
const began = performance.now();
await send(timed);
process.send({ perSecond: (timed * 1000) / (performance.now() - began), total: warmUp + timed }, () =>
  process.exit(),
);
