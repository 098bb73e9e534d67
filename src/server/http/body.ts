import type { IncomingMessage } from 'node:http';
import type { Readable } from 'node:stream';
import { createGunzip, gunzipSync } from 'node:zlib';
import { OverBudget } from '../../encoding/budget';
import { inTurns, ownTurn, type Steps } from '../../util/steps';
import { messageOf } from '../../util/text';
import { LIMITS } from '../limits';
import { Refusal } from './refusal';

/** Up to here, unzipping at once costs less than a trip to the thread pool. */
const SMALL_BYTES = 1 << 17;
/** What zlib and its stream take while they work. */
const GUNZIP_BYTES = 1 << 18;
/** A body may come in chunks of one byte, and each is an object. */
const MIN_PART_BYTES = 256;

const tooLarge = (): Refusal =>
  new Refusal(413, 'PayloadTooLarge', `The body is over ${LIMITS.bodyBytes} bytes`);

/** The media type in lower case, without its parameters. */
export function contentType(request: IncomingMessage): string {
  return (request.headers['content-type'] ?? '').split(';')[0].trim().toLowerCase();
}

/** The body, unzipped. `hold` is told of each part before it is kept, and throws if there is no room. */
export async function readBody(request: IncomingMessage, hold: (bytes: number) => void): Promise<Buffer> {
  const encoding = (request.headers['content-encoding'] ?? 'identity').trim().toLowerCase();
  if (!['identity', 'gzip', 'x-gzip', ''].includes(encoding)) {
    throw new Refusal(415, 'InvalidContentType', 'The only content-encoding is gzip');
  }
  if (Number(request.headers['content-length']) > LIMITS.bodyBytes) throw tooLarge();
  const body = await gather(request, hold, 'The body was cut short');
  const plain = encoding.endsWith('gzip') ? await unzip(body, hold) : body;
  // Otherwise all that arrive together would take their first, long steps in one turn.
  if (plain.length > SMALL_BYTES) await ownTurn();
  return plain;
}

async function unzip(body: Buffer, hold: (bytes: number) => void): Promise<Buffer> {
  const small = unzipIfSmall(body);
  hold(small?.buffer.byteLength ?? GUNZIP_BYTES);
  if (small) return small;
  const gunzip = createGunzip({ chunkSize: SMALL_BYTES });
  return gather(gunzip.end(body), hold, 'The body is not gzip').finally(() => gunzip.destroy());
}

/** Gzip ends with its unzipped size. That may be untrue, and is then found out. */
function unzipIfSmall(body: Buffer): Buffer | undefined {
  try {
    const isSmall = body.length <= SMALL_BYTES && body.readUInt32LE(body.length - 4) <= SMALL_BYTES;
    return isSmall ? gunzipSync(body, { maxOutputLength: SMALL_BYTES }) : undefined;
  } catch {
    return undefined;
  }
}

function gather(stream: Readable, hold: (bytes: number) => void, ifBroken: string): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const parts: Buffer[] = [];
    let bytes = 0;
    const onData = (part: Buffer): void => {
      try {
        bytes += part.length;
        if (bytes > LIMITS.bodyBytes) throw tooLarge();
        hold(Math.max(part.length, MIN_PART_BYTES));
        parts.push(part);
      } catch (refusal) {
        parts.length = 0;
        stream.off('data', onData);
        reject(refusal);
      }
    };
    stream.on('data', onData).on('end', () => resolve(Buffer.concat(parts.splice(0))));
    stream.on('error', () => reject(new Refusal(400, 'InvalidPayload', ifBroken)));
  });
}

/** Runs a decoder in turns, and makes what it throws a refusal that names the cause. */
export function decoding<T>(decoder: Steps<T>): Promise<T> {
  return inTurns(decoder).catch((error) => {
    if (error instanceof Refusal) throw error;
    const cause = messageOf(error).slice(0, 300);
    if (error instanceof OverBudget)
      throw new Refusal(413, 'PayloadTooLarge', `The body is too large: ${cause}`);
    throw new Refusal(400, 'InvalidPayload', `Malformed request: ${cause}`);
  });
}
