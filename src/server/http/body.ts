import type { IncomingMessage } from 'node:http';
import { promisify } from 'node:util';
import { gunzip } from 'node:zlib';
import { OverBudget } from '../../encoding/expect';
import { MAX_NESTING } from '../../encoding/msgpack';
import { messageOf } from '../../util/text';
import { LIMITS } from '../limits';
import { Refusal } from './refusal';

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
  const body = await new Promise<Buffer>((resolve, reject) => {
    let parts: Buffer[] = [];
    let bytes = 0;
    const onData = (part: Buffer): void => {
      try {
        bytes += part.length;
        if (bytes > LIMITS.bodyBytes) throw tooLarge();
        hold(part.length);
        parts.push(part);
      } catch (refusal) {
        parts = [];
        request.off('data', onData);
        reject(refusal);
      }
    };
    request.on('data', onData).on('end', () => resolve(Buffer.concat(parts)));
    request.on('error', () => reject(new Refusal(400, 'InvalidPayload', 'The body was cut short')));
  });
  if (!encoding.endsWith('gzip')) return body;
  const unzipped = await promisify(gunzip)(body, {
    maxOutputLength: LIMITS.bodyBytes,
    chunkSize: 1 << 17,
  }).catch((error) => {
    throw error.code === 'ERR_BUFFER_TOO_LARGE'
      ? tooLarge()
      : new Refusal(400, 'InvalidPayload', 'The body is not gzip');
  });
  hold(unzipped.length);
  return unzipped;
}

/** Runs a decoder, and turns what it throws into a refusal that names the cause. */
export function decoding<T>(decode: () => T): T {
  try {
    return decode();
  } catch (error) {
    const cause = messageOf(error).slice(0, 300);
    if (error instanceof OverBudget)
      throw new Refusal(413, 'PayloadTooLarge', `The body is too large: ${cause}`);
    throw new Refusal(400, 'InvalidPayload', `Malformed request: ${cause}`);
  }
}

/** UTF-8, or UTF-16 with a byte-order mark, as Windows tools write it. */
export function parseJson(body: Buffer): unknown {
  const encoding =
    body[0] === 0xff && body[1] === 0xfe
      ? 'utf-16le'
      : body[0] === 0xfe && body[1] === 0xff
        ? 'utf-16be'
        : 'utf-8';
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(body);
  } catch {
    throw new Error(`the body is not valid ${encoding.toUpperCase()}`);
  }
  checkNesting(text);
  return JSON.parse(text);
}

/** Before parsing, since millions of open brackets would take seconds and gigabytes. */
function checkNesting(text: string): void {
  const structure = /["[\]{}]/g;
  for (let depth = 0; structure.test(text); ) {
    const mark = text[structure.lastIndex - 1];
    if (mark === '"') structure.lastIndex = endOfString(text, structure.lastIndex);
    else depth += mark === '[' || mark === '{' ? 1 : -1;
    if (depth > MAX_NESTING) throw new Error(`it nests deeper than ${MAX_NESTING} levels`);
  }
}

function endOfString(text: string, from: number): number {
  for (let quote = text.indexOf('"', from); quote >= 0; quote = text.indexOf('"', quote + 1)) {
    let escapes = 0;
    while (text[quote - 1 - escapes] === '\\') escapes++;
    if (escapes % 2 === 0) return quote + 1;
  }
  return text.length;
}
