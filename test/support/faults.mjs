// A proxy that breaks requests in the ways that networks and load balancers do.
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';

const answer = (response, status, body, headers) => response.writeHead(status, headers).end(body);
const hang = () => {};

/** Each gets the response, and `forward`, which has the real server apply the request. */
export const FAULTS = {
  none: async (response, forward) => answer(response, ...(await forward())),
  'reset before the body': (response) => response.socket.resetAndDestroy(),
  'reset after the body': async (response, forward) =>
    (await forward()) && response.socket?.resetAndDestroy(),
  'hung unapplied': hang,
  'hung applied': (_, forward) => forward(),
  slow: async (response, forward, random) => {
    await sleep(random.below(400));
    answer(response, ...(await forward()));
  },
  'cut short': async (response, forward) => {
    const [status, body, headers] = await forward();
    response.writeHead(status, headers).write(body.subarray(0, 3), () => response.destroy());
  },
  429: (response) => answer(response, 429, 'slow down', { 'retry-after': '0' }),
  '500 unapplied': (response) => answer(response, 500, 'oops'),
  '500 applied': async (response, forward) => (await forward()) && answer(response, 500, 'oops'),
  503: (response) => answer(response, 503, 'later'),
  'login page': (response) => answer(response, 200, '<html>Sign in</html>', { 'content-type': 'text/html' }),
  'garbage unapplied': (response) => response.socket.end('\u0000\u0001 not HTTP\r\n\r\n'),
  'garbage applied': async (response, forward) =>
    (await forward()) && response.socket?.end('HTTP/1.1 what\r\n'),
};

/** `nextFault` names the fault for each request. `refuse` closes the port for a time. */
export async function faultyProxy(target, nextFault, random, host = '127.0.0.1') {
  const server = createServer(async (incoming, response) => {
    const { method, url, headers } = incoming;
    const fault = nextFault();
    const body = fault === 'reset before the body' || (await buffer(incoming).catch(() => undefined));
    const forward = async () => {
      const [reply] = await once(request(target + url, { method, headers }).end(body), 'response');
      return [reply.statusCode, await buffer(reply), reply.headers];
    };
    if (body) await FAULTS[fault](response, forward, random);
  });
  await once(server.listen(0, host), 'listening');
  const { port } = server.address();
  const close = () => {
    server.close();
    server.closeAllConnections();
  };
  const refuse = async (millis) => {
    close();
    await sleep(millis);
    await once(server.listen(port, host), 'listening');
  };
  return { endpoint: `http://${host}:${port}`, refuse, close };
}
