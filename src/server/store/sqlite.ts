import { setImmediate as nextTurn } from 'node:timers/promises';
import { ensure } from '../../aggregate/maps';
import { MINUTE, type Span, TOTAL } from '../windows';
import type { FolderLock } from './folder-lock';
import { Sorter } from './pieces';
import type { Sqlite } from './sqlite-driver';
import {
  type Baseline,
  type Lane,
  type MetricId,
  type Outcome,
  type Process,
  processKey,
  REQUEST_ID_MILLIS,
  type Row,
  type RowId,
  SHARDS,
  type Store,
  type Stored,
  type Submission,
  type Unfolded,
} from './store';

const ANY_SHARD = `shard IN (${Array.from({ length: SHARDS }, (_, shard) => shard)})`;
const MAX_CACHED_METRICS = 200_000;
const MAX_GATHER_MILLIS = 100;
const ROWS_A_DELETE = 2000;

/** The writes that will share the next commit. */
interface Group {
  writes: (() => void)[];
  /** The request ids and the baselines that it will write. */
  claims: Set<string>;
  sorter: Sorter;
  committed: Promise<void>;
}

/** The store of a single server. */
export class SqliteStore implements Store {
  private group: Group | undefined;
  /** A metric's id, and when it was last noted as heard. */
  private readonly metrics = new Map<string, { id: number; heard: number }>();
  private failure: unknown;

  constructor(
    private readonly db: Sqlite,
    private readonly lock?: FolderLock,
  ) {}

  /** The points are merged into the group at once, so that most are garbage before the commit. */
  accept(submission: Submission): Promise<Outcome> {
    const group = this.openGroup();
    const outcome = this.judge(submission, group.claims);
    if (outcome === 'applied') {
      const { points: _, ...rest } = submission;
      group.sorter.add(submission);
      group.writes.push(this.remember.bind(this, rest));
    }
    return group.committed.then(() => outcome);
  }

  async baseline(project: string, resource: string): Promise<Baseline> {
    const sql = 'SELECT version, bytes FROM baselines WHERE project = ? AND resource = ?';
    return this.db.all<Baseline>(sql, project, resource)[0] ?? { version: 0 };
  }

  async read(metric: MetricId, spans: Span[], maxBytes: number): Promise<Stored | undefined> {
    const id = this.idOf(metric);
    const select = <Result>(what: string): Record<keyof Stored, Result[]> => ({
      rows: spans.flatMap(({ resolution, from, to }) =>
        this.db.column<Result>(
          `SELECT ${what} AS value FROM windows WHERE resolution = ? AND metric = ? AND start >= ? AND start < ?`,
          ...[resolution, id, from, to],
        ),
      ),
      pieces: this.db.column<Result>(
        `SELECT ${what} AS value FROM pieces WHERE ${ANY_SHARD} AND metric = ?`,
        id,
      ),
    });
    const sizes = Object.values(select<number>('total(length(bytes))')).flat();
    return sizes.reduce((sum, size) => sum + size, 0) > maxBytes ? undefined : select<Uint8Array>('bytes');
  }

  async projects(): Promise<string[]> {
    return this.db.column(
      'SELECT project AS value FROM metrics UNION SELECT project FROM processes ORDER BY 1',
    );
  }

  async names(project: string, since: number): Promise<string[]> {
    const sql = 'SELECT name AS value FROM metrics WHERE project = ? AND heard >= ? ORDER BY name';
    return this.db.column<string>(sql, project, since - MINUTE).map((name) => JSON.parse(name));
  }

  async processes(project: string, since: number): Promise<Process[]> {
    const sql = 'SELECT key, startedAt, heard FROM processes WHERE project = ? AND heard >= ?';
    return this.db.all<{ key: string; startedAt: number; heard: number }>(sql, project, since).map((row) => {
      const [name, host, instance] = JSON.parse(row.key);
      return { name, host, instance, startedAt: row.startedAt, lastSeen: row.heard };
    });
  }

  async lease(): Promise<boolean> {
    return true;
  }

  async lanes(shard: number): Promise<(Lane & { pieces: number; bytes: number })[]> {
    const sql = `SELECT project, name, shard, count(*) AS pieces, total(size) AS bytes
      FROM pieces JOIN metrics ON metrics.id = metric WHERE shard = ? GROUP BY metric`;
    return this.db.all<Lane & { pieces: number; bytes: number }>(sql, shard).map(withPlainName);
  }

  async unfolded(lane: Lane, count: number): Promise<Unfolded> {
    const sql = 'SELECT id, bytes FROM pieces WHERE shard = ? AND metric = ? ORDER BY id LIMIT ?';
    const pieces = this.db.all<{ id: number; bytes: Uint8Array }>(sql, lane.shard, this.idOf(lane), count);
    return { pieces: pieces.map(({ bytes }) => bytes), mark: pieces.at(-1)?.id ?? 0 };
  }

  async row(lane: Lane, { resolution, start, due }: RowId): Promise<Uint8Array | undefined> {
    const sql = `SELECT bytes AS value FROM windows
      WHERE resolution = ? AND metric = ? AND start = ? AND due = ? AND shard = ?`;
    return this.db.column<Uint8Array>(sql, resolution, this.idOf(lane), start, due, lane.shard)[0];
  }

  fold(lane: Lane, { pieces, mark }: Unfolded, rows: Row[], sealed: number): Promise<boolean> {
    return this.write(() => {
      const id = this.idOf(lane);
      const taken = 'FROM pieces WHERE shard = ? AND metric = ? AND id <= ?';
      const [count] = this.db.column(`SELECT count(*) AS value ${taken}`, lane.shard, id, mark);
      if (count !== pieces.length || this.sealedNow(lane.shard) !== sealed) return false;
      this.db.run(`DELETE ${taken}`, lane.shard, id, mark);
      for (const { resolution, start, due, bytes } of rows) {
        const sql =
          'INSERT INTO windows VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET bytes = excluded.bytes';
        this.db.run(sql, id, resolution, start, due, lane.shard, bytes);
      }
      return true;
    });
  }

  async sealed(shard: number): Promise<number> {
    return this.sealedNow(shard);
  }

  async seal(shard: number, time: number): Promise<void> {
    if (time > this.sealedNow(shard)) await this.setNote(`sealed ${shard}`, String(time));
  }

  async dueMetrics(resolution: number, due: number): Promise<MetricId[]> {
    const sql =
      'SELECT project, name FROM metrics WHERE id IN (SELECT metric FROM windows WHERE resolution = ? AND due = ?)';
    return this.db.all<MetricId>(sql, resolution, due).map(withPlainName);
  }

  async dueRows(metric: MetricId, resolution: number, due: number): Promise<Uint8Array[]> {
    const sql =
      'SELECT bytes AS value FROM windows WHERE resolution = ? AND due = ? AND metric = ? ORDER BY start, shard';
    return this.db.column(sql, resolution, due, this.idOf(metric));
  }

  async note(key: string): Promise<string | undefined> {
    return this.noteNow(key);
  }

  setNote(key: string, text: string): Promise<void> {
    return this.write(() => this.db.run('INSERT OR REPLACE INTO notes VALUES (?, ?)', key, text));
  }

  async expire(before: Map<number, number>, idle: { names: number; processes: number }): Promise<void> {
    const { db } = this;
    for (const [resolution, time] of before) {
      const old = 'SELECT rowid AS value FROM windows WHERE resolution = ? AND due < ? LIMIT ?';
      while (db.column(old, resolution, time, 1).length > 0) {
        await this.write(() =>
          db.run(`DELETE FROM windows WHERE rowid IN (${old})`, resolution, time, ROWS_A_DELETE),
        );
      }
    }
    await this.write(() => {
      db.run('DELETE FROM requests WHERE heard < ?', Date.now() - REQUEST_ID_MILLIS);
      db.run('DELETE FROM processes WHERE heard < ?', idle.processes);
      db.run('DELETE FROM baselines WHERE heard < ?', idle.processes);
      // An id may be given again, so a metric goes only when nothing of it is left.
      const silent = `SELECT id AS value FROM metrics WHERE heard < ?
        AND NOT EXISTS (SELECT 1 FROM pieces WHERE ${ANY_SHARD} AND metric = metrics.id)
        AND NOT EXISTS (SELECT 1 FROM windows WHERE resolution IN (${[...before.keys()]}) AND metric = metrics.id)`;
      for (const id of db.column<number>(silent, idle.names)) {
        db.run('DELETE FROM windows WHERE resolution = ? AND metric = ?', TOTAL, id);
        db.run('DELETE FROM metrics WHERE id = ?', id);
        this.metrics.clear();
      }
    });
  }

  /** Once a commit has failed, only another that succeeds shows that the disk has room again. */
  async check(): Promise<void> {
    if (this.failure) await this.setNote('checked', String(Date.now()).repeat(5000));
  }

  async close(): Promise<void> {
    await this.group?.committed.catch(() => {});
    try {
      this.db.close();
    } finally {
      this.lock?.release();
    }
  }

  private openGroup(): Group {
    this.group ??= { writes: [], claims: new Set(), sorter: new Sorter(), committed: this.gather() };
    return this.group;
  }

  /** Group commit: writes share a transaction and one fsync for as long as each turn of the event loop brings more. */
  private async gather(): Promise<void> {
    const deadline = performance.now() + MAX_GATHER_MILLIS;
    for (
      let seen = -1;
      seen < (this.group?.writes.length ?? 0) && performance.now() < deadline;
      await nextTurn()
    ) {
      seen = this.group?.writes.length ?? 0;
    }
    this.commit();
  }

  private async write<Result>(work: () => Result): Promise<Result> {
    const group = this.openGroup();
    let result: Result | undefined;
    group.writes.push(() => {
      result = work();
    });
    await group.committed;
    return result as Result;
  }

  private commit(): void {
    const { writes, sorter } = this.group as Group;
    this.group = undefined;
    try {
      this.lock?.check();
      this.db.transaction(() => {
        for (const write of writes) write();
        for (const piece of sorter.pieces()) {
          const sql = 'INSERT INTO pieces (metric, shard, size, bytes) VALUES (?, ?, ?, ?)';
          this.db.run(sql, this.hear(piece), piece.shard, piece.bytes.length, piece.bytes);
        }
      });
      this.failure = undefined;
    } catch (error) {
      this.failure = error;
      this.metrics.clear();
      throw error;
    }
  }

  /** Against what is stored, and against what the requests before it in its group have claimed. */
  private judge({ project, id, processes, baselines = new Map() }: Submission, claims: Set<string>): Outcome {
    if (id !== undefined) {
      const sql = `SELECT 1 FROM requests WHERE project = ? AND id = ?
        UNION ALL SELECT 1 FROM processes WHERE project = ? AND key = ? AND request = ?`;
      const key = processes.length > 0 ? processKey(processes[0]) : '';
      if (
        claims.has(`request ${project} ${id}`) ||
        this.db.all(sql, project, id, project, key, id).length > 0
      )
        return 'duplicate';
    }
    for (const [resource, { version }] of baselines) {
      const sql = 'SELECT version AS value FROM baselines WHERE project = ? AND resource = ?';
      if (
        claims.has(`baseline ${project} ${resource}`) ||
        (this.db.column(sql, project, resource)[0] ?? 0) !== version
      )
        return 'conflict';
    }
    if (id !== undefined) claims.add(`request ${project} ${id}`);
    for (const resource of baselines.keys()) claims.add(`baseline ${project} ${resource}`);
    return 'applied';
  }

  private remember({ project, id, processes, baselines = new Map() }: Omit<Submission, 'points'>): void {
    const { db } = this;
    const now = Date.now();
    if (id !== undefined) db.run('INSERT INTO requests VALUES (?, ?, ?)', project, id, now);
    for (const [resource, { version, bytes }] of baselines) {
      db.run(
        'INSERT OR REPLACE INTO baselines VALUES (?, ?, ?, ?, ?)',
        project,
        resource,
        version + 1,
        now,
        bytes,
      );
    }
    for (const process of processes) {
      const sql = `INSERT INTO processes VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
        SET startedAt = excluded.startedAt, heard = excluded.heard, request = coalesce(excluded.request, request)`;
      db.run(sql, project, processKey(process), process.startedAt, process.lastSeen, id ?? null);
    }
  }

  /** The metric's id. When it was heard is written once a minute at most. */
  private hear({ project, name }: MetricId): number {
    if (this.metrics.size > MAX_CACHED_METRICS) this.metrics.clear();
    const known = ensure(this.metrics, `${project} ${name}`, () => ({ id: 0, heard: 0 }));
    if (Math.abs(Date.now() - known.heard) >= MINUTE) {
      known.heard = Date.now();
      const sql = `INSERT INTO metrics (project, name, heard) VALUES (?, ?, ?)
        ON CONFLICT DO UPDATE SET heard = excluded.heard RETURNING id AS value`;
      [known.id] = this.db.column<number>(sql, project, JSON.stringify(name), known.heard);
    }
    return known.id;
  }

  /** 0 for a metric that is not known. */
  private idOf({ project, name }: MetricId): number {
    const sql = 'SELECT id AS value FROM metrics WHERE project = ? AND name = ?';
    return (
      this.metrics.get(`${project} ${name}`)?.id ??
      this.db.column<number>(sql, project, JSON.stringify(name))[0] ??
      0
    );
  }

  private noteNow(key: string): string | undefined {
    return this.db.column<string>('SELECT value FROM notes WHERE key = ?', key)[0];
  }

  private sealedNow(shard: number): number {
    return Number(this.noteNow(`sealed ${shard}`) ?? 0);
  }
}

/** Names are stored as JSON, because the drivers cut a text at a NUL. */
function withPlainName<Named extends MetricId>(row: Named): Named {
  return { ...row, name: JSON.parse(row.name) };
}
