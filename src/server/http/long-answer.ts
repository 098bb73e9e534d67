// Sends an answer in parts, and makes each only when the client has taken the one before.
import type { ServerResponse } from 'node:http';
import { LIMITS } from '../limits';
import { Refusal } from './refusal';
import type { Answer, LongAnswer } from './route';

const CHARACTERS_A_PART = 64 * 1024;

export type Parts = AsyncGenerator<Answer['body'], Answer['body']>;

/** The first part of an answer, and the others if it has more. Those must be given to `sendParts`. */
export async function begin(answer: Answer | LongAnswer): Promise<[first: Answer, rest?: Parts]> {
  const { body } = answer;
  if (typeof body === 'string' || body instanceof Uint8Array) return [{ ...answer, body }];
  const parts = partsOf(body);
  const { value, done } = await parts.next();
  return [{ ...answer, body: value }, done ? undefined : parts];
}

export async function sendParts(response: ServerResponse, first: Answer['body'], rest: Parts): Promise<void> {
  let patienceMillis: number = LIMITS.answerMillis;
  try {
    let [part, isLast] = [first, response.req.method === 'HEAD'];
    while (!isLast) {
      const began = performance.now();
      if (!response.write(part)) await drained(response, Math.min(patienceMillis, LIMITS.answerPartMillis));
      patienceMillis -= performance.now() - began;
      const next = await rest.next();
      [part, isLast] = [next.value, next.done === true];
    }
    response.end(part);
  } finally {
    await rest.return('');
  }
}

async function* partsOf(pieces: LongAnswer['body']): Parts {
  let part: Answer['body'][] = [];
  let length = 0;
  for await (const piece of pieces) {
    if (piece.length > 0) part.push(piece);
    length += piece.length;
    if (length < CHARACTERS_A_PART) continue;
    yield joined(part);
    [part, length] = [[], 0];
  }
  return joined(part);
}

function joined(pieces: Answer['body'][]): Answer['body'] {
  if (pieces.every((piece) => typeof piece === 'string')) return pieces.join('');
  return Buffer.concat(pieces.map((piece) => (typeof piece === 'string' ? Buffer.from(piece) : piece)));
}

function drained(response: ServerResponse, millis: number): Promise<void> {
  return new Promise((resolve, reject) => {
    const settle = (refusal?: Refusal): void => {
      clearTimeout(timer);
      response.off('drain', settle).off('close', onClose);
      if (refusal) reject(refusal);
      else resolve();
    };
    const onClose = (): void => settle(clientGone());
    const timer = setTimeout(
      () => settle(new Refusal(408, 'ClientTooSlow', 'The client did not read its answer')),
      millis,
    );
    response.on('drain', settle).on('close', onClose);
    if (response.destroyed) onClose();
  });
}

export function clientGone(): Refusal {
  return new Refusal(499, 'ClientGone', 'The client did not wait for its answer');
}
