// This folder also runs in the worker thread that sends at exit, so it imports nothing but Node and itself.

export interface Address {
  host: string;
  port: number;
}

export interface ConnectOptions {
  ca?: string;
  cert?: string;
  key?: string;
  socketPath?: string;
}

export interface HttpErrand {
  kind: 'http';
  method: 'POST' | 'PUT';
  url: string;
  headers: Record<string, string>;
  body: string | Uint8Array;
  connect: ConnectOptions;
  proxy: string | undefined;
}

export interface TcpErrand extends Address {
  kind: 'tcp';
  lines: string;
}

export interface UdpErrand extends Address {
  kind: 'udp';
  datagrams: string[];
}

/** One request, as plain data that either thread can carry out. */
export type Errand = HttpErrand | TcpErrand | UdpErrand;

export const MAX_REPLY_BYTES = 64 * 1024;

export interface HttpAnswer {
  status: number;
  headers: Record<string, string | string[] | undefined>;
  body: Uint8Array;
}

/** What an errand is carried out with. */
export interface Trip {
  signal: AbortSignal;
  /** Tells how many parts have left: datagrams, or 1 for a whole request. */
  onSent(parts: number): void;
}

/** What the worker thread says of an errand. */
export type News =
  | { id: number; sent: number }
  | { id: number; answer: HttpAnswer | undefined }
  | { id: number; error: { name?: string; code?: unknown; message: string } };
