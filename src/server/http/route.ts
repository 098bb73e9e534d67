import type { IncomingMessage } from 'node:http';
import type { Refusal } from './refusal';

export interface Call {
  request: IncomingMessage;
  url: URL;
  body(): Promise<Buffer>;
}

export interface Answer {
  /** The default is 200. */
  status?: number;
  type: string;
  body: string | Uint8Array;
  headers?: Record<string, string>;
}

/** An answer that is made while it is sent. Until its first part is full, it can still be refused. */
export interface LongAnswer extends Omit<Answer, 'body'> {
  body: AsyncGenerator<string | Uint8Array, void>;
}

export interface Route {
  /** Names it in the server's metrics and logs. */
  name: string;
  method: 'GET' | 'POST' | 'PUT' | 'DELETE';
  /** A path, or the start of paths if it is longer than `/` and ends with one. */
  path: string;
  handle(call: Call): Promise<Answer | LongAnswer>;
  /** The body of a refusal, where the protocol has a form of its own. */
  refuse?(refusal: Refusal, request: IncomingMessage): Answer;
}

export function json(value: unknown): Answer {
  return { type: 'application/json', body: JSON.stringify(value) };
}
