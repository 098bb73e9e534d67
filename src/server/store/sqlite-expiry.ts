// SQLite works on the thread that takes requests, so expiry goes in small steps with a pause after each.
import { setTimeout as sleep } from 'node:timers/promises';
import { TOTAL } from '../windows';
import { StoreFull } from './fullness';
import type { Database, GroupCommit } from './sqlite-commits';
import type { Value } from './sqlite-driver';
import { IS_OF_HOSTS, isIn } from './sqlite-lanes';
import { type Expiry, REQUEST_ID_MILLIS, TIERS } from './store';

/** A step ends at the first of these. A large row takes as long to delete as many small ones. */
const STEP = { millis: 10, rows: 500, bytes: 2 * 1024 * 1024 };
/** Each is looked for in every tier and shard. */
const METRICS_A_STEP = 100;
const PAUSE_MILLIS = 3;
const PAGES_A_VACUUM = 16;
const VACUUMS_A_STEP = 50;
/** Free pages up to this share of the file are left for new data. */
const SPARE_SHARE = 1 / 32;
/** Folding waits for expiry, so what is not given back within this time is left for the next. */
const SHRINK_MILLIS = 10_000;

/** The rows of a table that have expired. */
interface Expired {
  table: string;
  where: string;
  values: Value[];
  /** The columns that identify a row, in a table that has no row ids and no large rows. */
  key?: string[];
  index?: string;
}

export class SqliteExpiry {
  /** `onForgotten` gets the id of each metric of which nothing is left, within the transaction that removes it. */
  constructor(
    private readonly database: Database,
    private readonly commits: GroupCommit,
    private readonly onForgotten: (id: number) => void,
  ) {}

  async expire(expiry: Expiry): Promise<void> {
    // What folding has freed of the latest requests, the next ones will need again.
    const { bytes, freeBytes } = this.database.db.size();
    const spareBytes = this.commits.takePeak() - (bytes - freeBytes);
    for (const expired of expiredBy(expiry)) await this.remove(expired);
    await this.forgetMetrics(expiry);
    await this.shrink(spareBytes);
  }

  private async remove({ table, where, values, key, index }: Expired): Promise<void> {
    const { db } = this.database;
    const columns = key ?? ['rowid'];
    const find = `SELECT ${columns.map((column) => `${column} AS "${column}"`)}, ${key ? 0 : 'length(bytes)'} AS size
      FROM ${table} ${index ? `INDEXED BY ${index}` : ''} WHERE ${where} LIMIT ${STEP.rows}`;
    const remove = `DELETE FROM ${table} WHERE ${columns.map((column) => `${column} = ?`).join(' AND ')}`;
    await this.inSteps(
      () => db.all<Record<string, Value>>(find, ...values),
      (row) => {
        db.run(remove, ...columns.map((column) => row[column]));
        return Number(row.size);
      },
    );
  }

  /** An id may be given again, so a metric goes only when nothing but its running totals is left. */
  private async forgetMetrics({ names, rows }: Expiry): Promise<void> {
    const { db } = this.database;
    const silent = `SELECT id AS value FROM metrics WHERE heard < ?
      AND NOT EXISTS (SELECT 1 FROM windows WHERE resolution IN (${[...rows.keys()]}) AND metric = metrics.id)
      AND NOT EXISTS (SELECT 1 FROM pieces WHERE ${isIn(TIERS)} AND metric = metrics.id)
      LIMIT ${METRICS_A_STEP}`;
    await this.inSteps(
      () => db.column<number>(silent, names),
      (id) => {
        db.run('DELETE FROM windows WHERE resolution = ? AND metric = ?', TOTAL, id);
        db.run('DELETE FROM metrics WHERE id = ?', id);
        this.onForgotten(id);
        return 0;
      },
    );
  }

  /** Moves pages from the end of the file into the free ones, and cuts the file. */
  private async shrink(spareBytes: number): Promise<void> {
    const { db, room } = this.database;
    if (!db.canShrink()) return;
    const deadline = performance.now() + SHRINK_MILLIS;
    const { bytes: before } = db.size();
    const vacuums = (): number[] => {
      const { bytes, freeBytes } = db.size();
      if (freeBytes <= Math.max(bytes * SPARE_SHARE, spareBytes) || performance.now() > deadline) return [];
      return new Array(VACUUMS_A_STEP).fill(PAGES_A_VACUUM);
    };
    await this.inSteps(vacuums, (pages) => {
      db.exec(`PRAGMA incremental_vacuum(${pages})`);
      return 0;
    });
    if (db.size().bytes < before) room.compact();
  }

  /** Handles items until no more are found. `handle` returns how many bytes it has dealt with. */
  private async inSteps<Item>(find: () => Item[], handle: (item: Item) => number): Promise<void> {
    let maxItems = STEP.rows;
    for (let found = find(); found.length > 0; found = find()) {
      const items = found.slice(0, maxItems);
      try {
        this.commits.writeAlone(() => {
          const deadline = performance.now() + STEP.millis;
          let bytes = 0;
          for (const item of items) {
            bytes += handle(item);
            if (bytes >= STEP.bytes || performance.now() > deadline) break;
          }
        });
      } catch (error) {
        // On a full disk, a smaller step may still fit in the log.
        if (!(error instanceof StoreFull) || items.length === 1) throw error;
        maxItems = Math.ceil(items.length / 4);
      }
      await sleep(PAUSE_MILLIS);
    }
  }
}

function* expiredBy({ rows, hostRows, names, processes, now }: Expiry): Generator<Expired> {
  const isDue = 'resolution = ? AND due < ?';
  for (const values of rows) yield { table: 'windows', where: isDue, values };
  for (const values of hostRows)
    yield { table: 'windows', index: 'host_windows_by_due', where: `${IS_OF_HOSTS} AND ${isDue}`, values };
  // A full store may have had no room to fold these.
  const ofSilentMetric = `${isIn(TIERS)} AND metric IN (SELECT id FROM metrics WHERE heard < ? ORDER BY heard LIMIT ${METRICS_A_STEP})`;
  yield { table: 'pieces', where: ofSilentMetric, values: [names] };
  yield { table: 'requests', key: ['project', 'id'], where: 'heard < ?', values: [now - REQUEST_ID_MILLIS] };
  yield { table: 'processes', key: ['project', 'key'], where: 'heard < ?', values: [processes] };
  yield { table: 'baselines', where: 'heard < ?', values: [processes] };
  yield { table: 'damaged', where: 'found < ?', values: [processes] };
}
