// A store keeps bytes, and knows nothing of what they mean. A request is appended as *pieces*, one for
// each metric. Folding later merges a lane's pieces into its *rows*, one for each window. A query reads both.
import type { PartialAggregate } from '../../aggregate/aggregate';
import type { Span } from '../windows';

/** How many parts the data is kept in. Stored data depends on it. */
export const SHARDS = 16;

/** How long a request's id is remembered. The last one of each process is remembered with the process. */
export const REQUEST_ID_MILLIS = 15 * 60_000;

export interface MetricId {
  project: string;
  name: string;
}

/** One metric's data in one shard: the unit of folding. */
export interface Lane extends MetricId {
  shard: number;
}

export interface Piece extends Lane {
  bytes: Uint8Array;
}

/** `due` is the window with which the row is forwarded: its own, unless its data came late. */
export interface RowId {
  resolution: number;
  start: number;
  due: number;
}

export interface Row extends RowId {
  bytes: Uint8Array;
}

export interface Process {
  name: string;
  host: string;
  instance: string;
  /** 0 if it is not known. */
  startedAt: number;
  lastSeen: number;
}

/** What is remembered of OTLP senders under one key. Its version is 0 while there is nothing. */
export interface Baseline {
  version: number;
  bytes?: Uint8Array;
}

/** What one request adds. */
export interface Submission {
  project: string;
  id?: string;
  /** Each with its series key. */
  points: [key: string, aggregate: PartialAggregate][];
  processes: Process[];
  /** By key: the new bytes, with the version that they replace. No bytes delete it. */
  baselines?: Map<string, Required<Baseline>>;
}

/** `conflict` means that a baseline has changed since it was read, and nothing was stored. */
export type Outcome = 'applied' | 'duplicate' | 'conflict';

export interface Stored {
  rows: Uint8Array[];
  pieces: Uint8Array[];
}

/** A lane's oldest pieces. `mark` tells the store which they were. */
export interface Unfolded {
  pieces: Uint8Array[];
  mark: number;
}

/** Every method rejects while the store cannot be used. */
export interface Store {
  /** Whole or not at all, once, and durable when it resolves. */
  accept(submission: Submission): Promise<Outcome>;
  /** One for each key, in their order. */
  baselines(project: string, keys: readonly string[]): Promise<Baseline[]>;

  /** The rows in these spans and all unfolded pieces, at one instant. Undefined if that is over `maxBytes`. */
  read(metric: MetricId, spans: Span[], maxBytes: number): Promise<Stored | undefined>;
  projects(): Promise<string[]>;
  /** The names that were heard since a time, in order. */
  names(project: string, since: number): Promise<string[]>;
  processes(project: string, since: number): Promise<Process[]>;

  /** Takes or renews a job for a time. False while another server has it. */
  lease(job: string, millis: number): Promise<boolean>;
  /** The lanes that have pieces, with how many and their size. */
  lanes(shard: number): Promise<(Lane & { pieces: number; bytes: number })[]>;
  unfolded(lane: Lane, count: number): Promise<Unfolded>;
  row(lane: Lane, id: RowId): Promise<Uint8Array | undefined>;
  /** Puts rows in the place of pieces. False, and no change, if another server has folded or sealed since. */
  fold(lane: Lane, unfolded: Unfolded, rows: Row[], sealed: number): Promise<boolean>;
  /** The windows that end by this time are final in this shard: what comes for them is due later. */
  sealed(shard: number): Promise<number>;
  seal(shard: number, time: number): Promise<void>;

  /** The metrics that have rows due with a window. */
  dueMetrics(resolution: number, due: number): Promise<MetricId[]>;
  dueRows(metric: MetricId, resolution: number, due: number): Promise<Uint8Array[]>;
  /** A small text that survives restarts, such as how far forwarding has got. */
  note(key: string): Promise<string | undefined>;
  setNote(key: string, text: string): Promise<void>;

  /** Removes the rows that were due before the time for their resolution, and what was last heard before `idle`. */
  expire(before: Map<number, number>, idle: { names: number; processes: number }): Promise<void>;
  /** Rejects if the store cannot be used now. */
  check(): Promise<void>;
  close(): Promise<void>;
}

export function processKey({ name, host, instance }: Process): string {
  return JSON.stringify([name, host, instance]);
}
