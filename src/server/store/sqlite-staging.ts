// A transaction holds up everything else while it runs, so a large request is not written in one. It is first
// *staged*, part by part, where no query looks. One small transaction then accepts it, and its parts are moved to
// their places. After a crash, the next start finishes the move, or removes what was not accepted.
import { decodeMsgpack, encodeMsgpack } from '../../encoding/msgpack';
import { messageOf } from '../../util/text';
import type { GroupCommit } from './sqlite-commits';
import type { Sqlite } from './sqlite-driver';
import type { Baseline, Piece, Process, Submission } from './store';

/** The most that one transaction takes of a request. */
const MAX_PART = { rows: 1000, bytes: 2 * 1024 * 1024 };
/** About what a row's index entries take. A staged part holds that room, so that a full store can still move it. */
const PADDING_BYTES_A_ROW = 128;
/** Parts wait among the pieces, in a shard that no lane has. */
const STAGED = -1;
const ACCEPTED = 'staged request is accepted';

/** Some or all of the rows that a request writes. */
export interface Part extends Pick<Submission, 'project' | 'id'> {
  pieces: Piece[];
  processes: Process[];
  baselines: [key: string, baseline: Required<Baseline>][];
}

/** Gets a staged part that cannot be read, within the transaction that removes it. */
export type OnDamage = (bytes: Uint8Array, cause: string) => void;

export function isLarge({ pieces = [], processes, baselines = new Map() }: Submission): boolean {
  if (pieces.length + processes.length + baselines.size > MAX_PART.rows) return true;
  const bytes = [...pieces, ...baselines.values()].reduce((sum, each) => sum + each.bytes.length, 0);
  return bytes > MAX_PART.bytes;
}

/** For one request at a time. */
export class Staging {
  constructor(
    private readonly db: Sqlite,
    private readonly commits: GroupCommit,
    private readonly apply: (part: Part) => void,
    private readonly onDamage: OnDamage,
  ) {}

  get isEmpty(): boolean {
    return this.oldest() === undefined;
  }

  /** `onAccepted` runs in the transaction that accepts the request. Whatever happens, `clear` must follow. */
  async stage(submission: Submission, onAccepted: () => void): Promise<void> {
    for (const [part, rows] of partsOf(submission)) {
      const bytes = encodeMsgpack({ ...part, padding: new Uint8Array(rows * PADDING_BYTES_A_ROW) });
      const sql = 'INSERT INTO pieces (metric, shard, size, bytes) VALUES (0, ?, ?, ?)';
      this.commits.open().hasRequests = true;
      await this.commits.write(() => this.db.run(sql, STAGED, bytes.length, bytes));
    }
    await this.commits.write(() => {
      this.db.run("INSERT INTO notes VALUES (?, '')", ACCEPTED);
      onAccepted();
    });
  }

  /** Moves the parts of a request that was accepted, and drops those of one that was not. */
  async clear(): Promise<void> {
    while (!this.isEmpty) await this.commits.write(() => this.clearOldest());
  }

  private clearOldest(): void {
    const { db } = this;
    const id = this.oldest() ?? null;
    const [bytes] = db.column<Uint8Array>('SELECT bytes AS value FROM pieces WHERE id = ?', id);
    db.run('DELETE FROM pieces WHERE id = ?', id);
    if (db.all('SELECT 1 FROM notes WHERE key = ?', ACCEPTED).length > 0) this.move(bytes);
    if (this.isEmpty) db.run('DELETE FROM notes WHERE key = ?', ACCEPTED);
  }

  private move(bytes: Uint8Array): void {
    let part: Part;
    try {
      part = decodeMsgpack(bytes) as Part;
      if (![part.pieces, part.processes, part.baselines].every(Array.isArray))
        throw new Error('it lacks a list');
    } catch (error) {
      this.onDamage(bytes, messageOf(error));
      return;
    }
    this.apply(part);
  }

  private oldest(): number | undefined {
    const sql = 'SELECT id AS value FROM pieces WHERE shard = ? AND metric = 0 ORDER BY id LIMIT 1';
    return this.db.column<number>(sql, STAGED)[0];
  }
}

function* partsOf({
  project,
  id,
  pieces = [],
  processes,
  baselines,
}: Submission): Generator<[Part, rows: number]> {
  const empty = (): Part => ({ project, id, pieces: [], processes: [], baselines: [] });
  let [part, rows, bytes] = [empty(), 0, 0];
  function* count(rowBytes: number): Generator<[Part, number]> {
    bytes += rowBytes;
    if (++rows < MAX_PART.rows && bytes < MAX_PART.bytes) return;
    yield [part, rows];
    [part, rows, bytes] = [empty(), 0, 0];
  }
  for (const piece of pieces) {
    part.pieces.push(piece);
    yield* count(piece.name.length + piece.bytes.length);
  }
  for (const [key, baseline] of baselines ?? []) {
    part.baselines.push([key, baseline]);
    yield* count(baseline.bytes.length);
  }
  for (const process of processes) {
    part.processes.push(process);
    yield* count(process.name.length + process.host.length + process.instance.length);
  }
  if (rows > 0) yield [part, rows];
}
