// Answers one scrape, a chunk at a time.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { within } from '../../delivery/time';
import { Deferred, nextTurn, type Task, wait } from '../../util/tasks';
import { chunksOf } from './chunks';
import type { Families } from './families';
import { negotiate, type WriteOptions } from './format';

/** A scraper that reads nothing for this long is given up. */
const STALLED_MILLIS = 30_000;

/**
 * It makes a chunk only once the socket has taken the last, so a slow scraper costs no memory. False if the
 * scraper left before the end.
 */
export function* respond(
  request: IncomingMessage,
  response: ServerResponse,
  families: Families,
  options: WriteOptions,
): Task<boolean> {
  const format = negotiate(request.headers.accept);
  response.writeHead(200, {
    'content-type': format.contentType,
    'cache-control': 'no-store',
    vary: 'Accept',
  });
  const chunks =
    request.method === 'HEAD' || response.destroyed ? [] : chunksOf(format.write(families, options));
  for (const chunk of chunks) {
    if (chunk.length > 0 && !response.write(chunk)) yield* drained(response);
    yield nextTurn();
    if (response.destroyed) return false;
  }
  response.end();
  return true;
}

function* drained(response: ServerResponse): Task {
  if (response.destroyed) return;
  const ready = new Deferred<boolean>();
  const onReady = (): void => ready.resolve(true);
  response.on('drain', onReady).on('close', onReady);
  const isInTime = yield* wait(within(ready.promise, STALLED_MILLIS, () => false));
  response.off('drain', onReady).off('close', onReady);
  if (!isInTime) response.destroy();
}
