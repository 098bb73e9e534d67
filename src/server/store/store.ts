// A store keeps bytes, and knows nothing of what they mean. A request is appended as *pieces*, one for
// each metric. Folding later merges a lane's pieces into its *rows*, one for each window. A query reads both.
import type { PartialAggregate } from '../../aggregate/aggregate';
import type { Verbatim } from '../../encoding/verbatim';
import type { Span } from '../windows';

/** How many parts the data is kept in. Stored data depends on it. */
export const SHARDS = 16;

/** How long a request's id is remembered. The last one of each process is remembered with the process. */
export const REQUEST_ID_MILLIS = 15 * 60_000;

export interface MetricId {
  project: string;
  name: string;
}

/**
 * A series that names its host is stored twice: in `hosts` as it came, and in `merged` without its host, where all
 * hosts share one row. All others are in `plain`, as is all that version 1 stored. So a query reads `plain` and one
 * of the other two. Stored data depends on their order.
 */
export const TIERS = ['plain', 'merged', 'hosts'] as const;
export type Tier = (typeof TIERS)[number];

/** One metric's data in one tier and shard: the unit of folding. */
export interface Lane extends MetricId {
  tier: Tier;
  shard: number;
}

/** A lane that has pieces, with how many and their size. */
export interface Backlog extends Lane {
  pieces: number;
  bytes: number;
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

export interface Point {
  aggregate: PartialAggregate;
  /** Its attributes. */
  json: string;
  verbatim: Verbatim | undefined;
}

/** What one request adds. */
export interface Submission {
  project: string;
  id?: string;
  /** The store may change them. */
  points: Point[];
  /** The points of a large request, which were encoded beforehand so that the store is not held up. */
  pieces?: Piece[];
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

export interface Wanted {
  tiers: readonly Tier[];
  spans: readonly Span[];
  /** Without it, all shards. */
  shard?: number;
  /** For the rows; and for the pieces too, if all shards are asked for. */
  maxBytes: number;
}

/** What has expired, each as the time before which it has. */
export interface Expiry {
  /** By resolution, for `due`. */
  rows: Map<number, number>;
  hostRows: Map<number, number>;
  /** For when they were last heard. */
  names: number;
  processes: number;
  now: number;
}

export interface Usage {
  /** On disk or in memory. */
  bytes: number;
  /** How many damaged pieces and rows are kept aside. */
  setAside: number;
}

/** Damaged bytes are kept for as long as processes are. Past these limits, only the fact is. */
export const MAX_SET_ASIDE = { count: 1000, bytesEach: 1024 * 1024 };

/** A lane's oldest pieces. `mark` changes whenever the lane is folded. */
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

  /** The rows in the spans and all unfolded pieces, each shard at one instant. Undefined if that is too much. */
  read(metric: MetricId, wanted: Wanted): Promise<Stored | undefined>;
  projects(): Promise<string[]>;
  /** The names that were heard since a time, in order. */
  names(project: string, since: number): Promise<string[]>;
  /** If nothing of a metric is stored, it counts as never heard until its next request. Expiry then forgets it. */
  unlist(metric: MetricId): Promise<void>;
  processes(project: string, since: number): Promise<Process[]>;

  /** Takes or renews a job for a time. False while another server has it. */
  lease(job: string, millis: number): Promise<boolean>;
  lanes(shard: number): Promise<Backlog[]>;
  unfolded(lane: Lane, count: number): Promise<Unfolded>;
  row(lane: Lane, id: RowId): Promise<Uint8Array | undefined>;
  rowIds(lane: Lane): Promise<RowId[]>;
  /**
   * Puts rows in the place of pieces, of which there may be none. A row with no bytes is removed. False, and no
   * change, if the lane was folded or the shard sealed since.
   */
  fold(lane: Lane, unfolded: Unfolded, rows: Row[], seal: number): Promise<boolean>;
  /** The shard's seal (see fold/seal.ts); 0 in a new store. */
  sealed(shard: number): Promise<number>;
  /** False, and no change, if the seal is no longer `from`. */
  seal(shard: number, from: number, to: number): Promise<boolean>;

  // These three leave out the tier `hosts`.
  /** The times with which any rows are due, from a time on, ascending. */
  dues(resolution: number, from: number): Promise<number[]>;
  /** The metrics that have rows due with a window. */
  dueMetrics(resolution: number, due: number): Promise<MetricId[]>;
  dueRows(metric: MetricId, resolution: number, due: number): Promise<Uint8Array[]>;
  /** A small text that survives restarts, such as how far forwarding has got. */
  note(key: string): Promise<string | undefined>;
  setNote(key: string, text: string): Promise<void>;

  /** Keeps a copy of bytes that cannot be read, once for each id. */
  setAside(id: string, metric: MetricId, bytes: Uint8Array): Promise<void>;
  usage(): Promise<Usage>;
  /** Works in a full store too. */
  expire(expiry: Expiry): Promise<void>;
  /** Rejects with the cause if the store takes no writes now. */
  check(): Promise<void>;
  close(): Promise<void>;
}

export function processKey({ name, host, instance }: Process): string {
  return JSON.stringify([name, host, instance]);
}

export function sealsOf(store: Store): Promise<number[]> {
  return Promise.all(Array.from({ length: SHARDS }, (_, shard) => store.sealed(shard)));
}
