import { MINUTE, type Span, TOTAL } from '../windows';
import type { FolderLock } from './folder-lock';
import { GroupCommit } from './sqlite-commits';
import type { Sqlite } from './sqlite-driver';
import { SqliteIntake } from './sqlite-intake';
import { MetricIds, withPlainName } from './sqlite-metrics';
import {
  type Baseline,
  type Lane,
  type MetricId,
  type Outcome,
  type Process,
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
const ROWS_A_DELETE = 2000;

/** The store of a single server. */
export class SqliteStore implements Store {
  private readonly ids: MetricIds;
  private readonly commits: GroupCommit;
  private readonly intake: SqliteIntake;
  private hasFailed = false;

  constructor(
    private readonly db: Sqlite,
    private readonly lock?: FolderLock,
  ) {
    this.ids = new MetricIds(db);
    this.commits = new GroupCommit(db, lock, () => {
      this.hasFailed = true;
      this.ids.forget();
    });
    this.intake = new SqliteIntake(db, this.commits, this.ids);
  }

  accept(submission: Submission): Promise<Outcome> {
    return this.intake.accept(submission);
  }

  async baselines(project: string, keys: readonly string[]): Promise<Baseline[]> {
    const sql = 'SELECT version, bytes FROM baselines WHERE project = ? AND resource = ?';
    return keys.map((key) => this.db.all<Baseline>(sql, project, key)[0] ?? { version: 0 });
  }

  async read(metric: MetricId, spans: Span[], maxBytes: number): Promise<Stored | undefined> {
    const id = this.ids.of(metric);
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
    const pieces = this.db.all<{ id: number; bytes: Uint8Array }>(sql, lane.shard, this.ids.of(lane), count);
    return { pieces: pieces.map(({ bytes }) => bytes), mark: pieces.at(-1)?.id ?? 0 };
  }

  async row(lane: Lane, { resolution, start, due }: RowId): Promise<Uint8Array | undefined> {
    const sql = `SELECT bytes AS value FROM windows
      WHERE resolution = ? AND metric = ? AND start = ? AND due = ? AND shard = ?`;
    return this.db.column<Uint8Array>(sql, resolution, this.ids.of(lane), start, due, lane.shard)[0];
  }

  fold(lane: Lane, { pieces, mark }: Unfolded, rows: Row[], sealed: number): Promise<boolean> {
    return this.commits.write(() => {
      const id = this.ids.of(lane);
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
    return this.db.column(sql, resolution, due, this.ids.of(metric));
  }

  async note(key: string): Promise<string | undefined> {
    return this.noteNow(key);
  }

  setNote(key: string, text: string): Promise<void> {
    return this.commits.write(() => this.db.run('INSERT OR REPLACE INTO notes VALUES (?, ?)', key, text));
  }

  async expire(before: Map<number, number>, idle: { names: number; processes: number }): Promise<void> {
    const { db } = this;
    for (const [resolution, time] of before) {
      const old = 'SELECT rowid AS value FROM windows WHERE resolution = ? AND due < ? LIMIT ?';
      while (db.column(old, resolution, time, 1).length > 0) {
        await this.commits.write(() =>
          db.run(`DELETE FROM windows WHERE rowid IN (${old})`, resolution, time, ROWS_A_DELETE),
        );
      }
    }
    await this.commits.write(() => {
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
        this.ids.forget();
      }
    });
  }

  /** Once a commit has failed, only a large one that succeeds shows that the disk has room again. */
  async check(): Promise<void> {
    if (!this.hasFailed) return;
    await this.setNote('checked', String(Date.now()).repeat(5000));
    this.hasFailed = false;
  }

  async close(): Promise<void> {
    await this.commits.settled();
    try {
      this.db.close();
    } finally {
      this.lock?.release();
    }
  }

  private noteNow(key: string): string | undefined {
    return this.db.column<string>('SELECT value FROM notes WHERE key = ?', key)[0];
  }

  private sealedNow(shard: number): number {
    return Number(this.noteNow(`sealed ${shard}`) ?? 0);
  }
}
