import { inTurns, type Steps } from '../../util/steps';
import { uuidFrom } from '../../util/uuid';
import type { Log } from '../log';
import { STORED_RESOLUTIONS } from '../windows';
import { Fullness } from './fullness';
import { type Database, GroupCommit } from './sqlite-commits';
import type { Sqlite } from './sqlite-driver';
import { SqliteExpiry } from './sqlite-expiry';
import { SqliteIntake } from './sqlite-intake';
import { columnOf, IS_OF_HOSTS, isIn } from './sqlite-lanes';
import { MetricIds } from './sqlite-metrics';
import {
  type Backlog,
  type Baseline,
  type Expiry,
  type Lane,
  MAX_SET_ASIDE,
  type MetricId,
  type Outcome,
  type Process,
  type Row,
  type RowId,
  SHARDS,
  type Store,
  type Stored,
  type Submission,
  TIERS,
  type Unfolded,
  type Usage,
  type Wanted,
} from './store';

const IS_ROW = 'metric = ? AND resolution = ? AND start = ? AND due = ? AND shard = ?';
const SET_NOTE = 'INSERT OR REPLACE INTO notes VALUES (?, ?)';

/** The store of a single server. */
export class SqliteStore implements Store {
  private readonly db: Sqlite;
  private readonly expiry: SqliteExpiry;
  private readonly ids: MetricIds;
  private readonly commits: GroupCommit;
  private readonly intake: SqliteIntake;
  /** How often each lane was folded since the start, by its metric's id and its column. */
  private readonly folds = new Map<string, number>();

  constructor(
    private readonly database: Database,
    log: Log,
  ) {
    this.db = database.db;
    this.ids = new MetricIds(this.db);
    this.commits = new GroupCommit(database, new Fullness(log), () => this.ids.forget());
    this.intake = new SqliteIntake(this.db, this.commits, this.ids, (bytes, cause) => {
      const id = uuidFrom(bytes);
      log.problem('error', 'damage', `a staged request cannot be read, and is set aside: ${cause}`, { id });
      this.setAsideNow(id, { project: '', name: '' }, bytes);
    });
    this.expiry = new SqliteExpiry(database, this.commits, (id) => this.forgetMetric(id));
  }

  async accept(submission: Submission): Promise<Outcome> {
    return this.intake.accept(submission);
  }

  async baselines(project: string, keys: readonly string[]): Promise<Baseline[]> {
    const sql = 'SELECT version, bytes FROM baselines WHERE project = ? AND resource = ?';
    return keys.map((key) => this.db.all<Baseline>(sql, project, key)[0] ?? { version: 0 });
  }

  async read(metric: MetricId, { tiers, spans, shard, maxBytes }: Wanted): Promise<Stored | undefined> {
    const id = this.ids.of(metric);
    const lanes = isIn(tiers, shard);
    const rows = <Result>(what: string): Result[] =>
      spans.flatMap(({ resolution, from, to }) =>
        this.db.column<Result>(
          `SELECT ${what} AS value FROM windows WHERE resolution = ? AND metric = ? AND start >= ? AND start < ? AND +${lanes}`,
          ...[resolution, id, from, to],
        ),
      );
    const pieces = <Result>(what: string): Result[] =>
      this.db.column<Result>(`SELECT ${what} AS value FROM pieces WHERE ${lanes} AND metric = ?`, id);
    const sizes = [
      ...rows<number>('total(length(bytes))'),
      ...(shard === undefined ? pieces<number>('total(size)') : []),
    ];
    if (sizes.reduce((sum, size) => sum + size, 0) > maxBytes) return undefined;
    return { rows: rows('bytes'), pieces: pieces('bytes') };
  }

  async projects(): Promise<string[]> {
    return this.db.column(
      'SELECT project AS value FROM metrics UNION SELECT project FROM processes ORDER BY 1',
    );
  }

  async names(project: string, since: number): Promise<string[]> {
    return inTurns(this.ids.names(project, since));
  }

  unlist(metric: MetricId): Promise<void> {
    const sql = `UPDATE metrics SET heard = 0 WHERE id = ?
      AND NOT EXISTS (SELECT 1 FROM windows WHERE resolution IN (${STORED_RESOLUTIONS}) AND metric = metrics.id)
      AND NOT EXISTS (SELECT 1 FROM pieces WHERE ${isIn(TIERS)} AND metric = metrics.id)`;
    return this.commits.write(() => {
      this.db.run(sql, this.ids.of(metric));
      this.ids.forget();
    });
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

  lanes(shard: number): Promise<Backlog[]> {
    return inTurns(this.listLanes(shard));
  }

  async unfolded(lane: Lane, count: number): Promise<Unfolded> {
    const sql = 'SELECT bytes AS value FROM pieces WHERE shard = ? AND metric = ? ORDER BY id LIMIT ?';
    const pieces = this.db.column<Uint8Array>(sql, columnOf(lane), this.ids.of(lane), count);
    return { pieces, mark: this.folds.get(this.keyOf(lane)) ?? 0 };
  }

  async row(lane: Lane, { resolution, start, due }: RowId): Promise<Uint8Array | undefined> {
    const sql = `SELECT bytes AS value FROM windows WHERE ${IS_ROW}`;
    return this.db.column<Uint8Array>(sql, this.ids.of(lane), resolution, start, due, columnOf(lane))[0];
  }

  async rowIds(lane: Lane): Promise<RowId[]> {
    const sql = `SELECT resolution, start, due FROM windows
      WHERE resolution IN (${STORED_RESOLUTIONS}) AND metric = ? AND +shard = ?`;
    return this.db.all<RowId>(sql, this.ids.of(lane), columnOf(lane));
  }

  fold(lane: Lane, { pieces, mark }: Unfolded, rows: Row[], seal: number): Promise<boolean> {
    // A rollback does not take the mark back, and the write may then be run again.
    let hasMarked = false;
    return this.commits.write(() => {
      const [id, column, key] = [this.ids.of(lane), columnOf(lane), this.keyOf(lane)];
      const isUnchanged = hasMarked || (this.folds.get(key) ?? 0) === mark;
      if (!isUnchanged || this.sealedNow(lane.shard) !== seal) return false;
      this.folds.set(key, mark + 1);
      hasMarked = true;
      const oldest = 'SELECT id FROM pieces WHERE shard = ? AND metric = ? ORDER BY id LIMIT ?';
      this.db.run(`DELETE FROM pieces WHERE id IN (${oldest})`, column, id, pieces.length);
      for (const { resolution, start, due, bytes } of rows) {
        const place = [id, resolution, start, due, column];
        if (bytes.length === 0) this.db.run(`DELETE FROM windows WHERE ${IS_ROW}`, ...place);
        else
          this.db.run(
            'INSERT INTO windows VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET bytes = excluded.bytes',
            ...place,
            bytes,
          );
      }
      return true;
    });
  }

  async sealed(shard: number): Promise<number> {
    return this.sealedNow(shard);
  }

  seal(shard: number, from: number, to: number): Promise<boolean> {
    return this.commits.write(() => {
      if (this.sealedNow(shard) !== from) return false;
      this.db.run(SET_NOTE, `sealed ${shard}`, String(to));
      return true;
    });
  }

  async dues(resolution: number, from: number): Promise<number[]> {
    const sql = `SELECT due AS value FROM windows WHERE resolution = ? AND due >= ? AND NOT ${IS_OF_HOSTS} ORDER BY due LIMIT 1`;
    const dues: number[] = [];
    // One seek for each, where DISTINCT would visit every row.
    for (
      let next = this.db.column<number>(sql, resolution, from);
      next.length > 0;
      next = this.db.column(sql, resolution, next[0] + 1)
    )
      dues.push(next[0]);
    return dues;
  }

  dueMetrics(resolution: number, due: number): Promise<MetricId[]> {
    const ids = `SELECT DISTINCT metric FROM windows INDEXED BY windows_by_due
      WHERE resolution = ? AND due = ? AND NOT ${IS_OF_HOSTS} AND metric > ? ORDER BY metric LIMIT ?`;
    const sql = `SELECT id, project, name FROM metrics WHERE id IN (${ids}) ORDER BY id`;
    return inTurns(this.ids.list<MetricId>(sql, resolution, due));
  }

  async dueRows(metric: MetricId, resolution: number, due: number): Promise<Uint8Array[]> {
    const sql = `SELECT bytes AS value FROM windows INDEXED BY windows_by_due
      WHERE resolution = ? AND due = ? AND metric = ? AND NOT ${IS_OF_HOSTS} ORDER BY start, shard`;
    return this.db.column(sql, resolution, due, this.ids.of(metric));
  }

  async note(key: string): Promise<string | undefined> {
    return this.noteNow(key);
  }

  setNote(key: string, text: string): Promise<void> {
    return this.commits.write(() => this.db.run(SET_NOTE, key, text));
  }

  setAside(id: string, metric: MetricId, bytes: Uint8Array): Promise<void> {
    return this.commits.write(() => this.setAsideNow(id, metric, bytes));
  }

  async usage(): Promise<Usage> {
    const [setAside] = this.db.column<number>('SELECT count(*) AS value FROM damaged');
    return { bytes: this.db.size().bytes, setAside };
  }

  async expire(expiry: Expiry): Promise<void> {
    await this.expiry.expire(expiry);
    // This follows each start, and may have made the room that was lacking.
    await this.intake.clearLeftovers();
  }

  async check(): Promise<void> {
    this.commits.check();
  }

  async close(): Promise<void> {
    await this.intake.settled();
    await this.commits.settled();
    try {
      this.db.close();
    } finally {
      this.database.room.close();
      this.database.lock?.release();
    }
  }

  private *listLanes(shard: number): Steps<Backlog[]> {
    const sql = `SELECT metric AS id, project, name, count(*) AS pieces, total(size) AS bytes
      FROM pieces JOIN metrics ON metrics.id = metric
      WHERE shard = ? AND metric > ? GROUP BY metric ORDER BY metric LIMIT ?`;
    const lanes: Backlog[] = [];
    for (const tier of TIERS) {
      for (const found of yield* this.ids.list<Backlog>(sql, columnOf({ tier, shard })))
        lanes.push(Object.assign(found, { tier, shard }));
    }
    return lanes;
  }

  private keyOf(lane: Lane): string {
    return `${this.ids.of(lane)} ${columnOf(lane)}`;
  }

  private forgetMetric(id: number): void {
    this.ids.forget();
    for (let column = 0; column < TIERS.length * SHARDS; column++) this.folds.delete(`${id} ${column}`);
  }

  private setAsideNow(id: string, { project, name }: MetricId, bytes: Uint8Array): void {
    const [count] = this.db.column<number>('SELECT count(*) AS value FROM damaged');
    const copy = count < MAX_SET_ASIDE.count && bytes.length <= MAX_SET_ASIDE.bytesEach ? bytes : null;
    this.db.run(
      'INSERT OR IGNORE INTO damaged VALUES (?, ?, ?, ?, ?)',
      id,
      project,
      JSON.stringify(name),
      Date.now(),
      copy,
    );
  }

  private noteNow(key: string): string | undefined {
    return this.db.column<string>('SELECT value FROM notes WHERE key = ?', key)[0];
  }

  private sealedNow(shard: number): number {
    return Number(this.noteNow(`sealed ${shard}`) ?? 0);
  }
}
