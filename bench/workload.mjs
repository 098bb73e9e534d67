import { seeded, times } from '../test/support/random.mjs';

export const SIZE = 1 << 16;
const random = seeded(1);

/** Lognormal latencies in seconds. */
export const latencies = Float64Array.from(times(SIZE, random.latency));

const METHODS = ['GET', 'POST', 'PUT', 'DELETE', 'PATCH'];
const ROUTES = ['/', '/users/:id', '/orders', '/orders/:id/items', '/search'];
const STATUSES = [200, 500];
const SCHEMES = ['https', 'http'];
const picks = Uint8Array.from(times(SIZE, () => random.below(100)));

/** A fresh object with one of 100 combinations, in an order that no branch predictor can learn. */
export function httpAttributes(call) {
  const pick = picks[call & (SIZE - 1)];
  return {
    'http.request.method': METHODS[pick % 5],
    'url.scheme': SCHEMES[(pick / 50) | 0],
    'http.response.status_code': STATUSES[((pick / 25) | 0) & 1],
    'http.route': ROUTES[((pick / 5) | 0) % 5],
  };
}

/** Five to eight attributes, set one by one as instrumentations do. There are 100 combinations here too. */
export function wideAttributes(call) {
  const pick = picks[call & (SIZE - 1)];
  const status = STATUSES[((pick / 25) | 0) & 1];
  const attributes = {
    'http.request.method': METHODS[pick % 5],
    'url.scheme': SCHEMES[(pick / 50) | 0],
    'network.protocol.version': '1.1',
    'http.response.status_code': status,
    'http.route': ROUTES[((pick / 5) | 0) % 5],
  };
  if (status === 500) attributes['error.type'] = '500';
  if (pick % 3 === 0) attributes['server.address'] = 'shop.example.com';
  if (pick % 4 === 0) attributes['server.port'] = 443;
  return attributes;
}

/** The four attributes of `httpAttributes`, under names that Prometheus allows. */
export function httpLabels(call) {
  const pick = picks[call & (SIZE - 1)];
  return {
    method: METHODS[pick % 5],
    scheme: SCHEMES[(pick / 50) | 0],
    status: STATUSES[((pick / 25) | 0) & 1],
    route: ROUTES[((pick / 5) | 0) % 5],
  };
}

/** The attributes of one of any number of series. */
export function seriesAttributes(series) {
  return {
    'http.request.method': METHODS[series % 5],
    'url.scheme': 'https',
    'http.response.status_code': STATUSES[Math.floor(series / 5) % 2],
    'http.route': `/api/v1/resource${Math.floor(series / 10)}/:id`,
  };
}
