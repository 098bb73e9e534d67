import { ensure } from '../../util/maps';
import type { Steps } from '../../util/steps';
import { MINUTE } from '../windows';
import type { Sqlite, Value } from './sqlite-driver';
import type { MetricId } from './store';

const MAX_CACHED_METRICS = 200_000;
const NAMES_A_STEP = 1000;

/** The numbers by which the other tables refer to metrics. Names are stored as JSON, as the drivers cut a text at a NUL. */
export class MetricIds {
  /** A metric's id, and when it was last noted as heard. */
  private readonly cache = new Map<string, { id: number; heard: number }>();

  constructor(private readonly db: Sqlite) {}

  /** The metric's id, within a transaction. When it was heard is written once a minute at most. */
  hear({ project, name }: MetricId): number {
    if (this.cache.size > MAX_CACHED_METRICS) this.forget();
    const known = ensure(this.cache, `${project} ${name}`, () => ({ id: 0, heard: 0 }));
    if (Math.abs(Date.now() - known.heard) >= MINUTE) {
      known.heard = Date.now();
      const sql = `INSERT INTO metrics (project, name, heard) VALUES (?, ?, ?)
        ON CONFLICT DO UPDATE SET heard = excluded.heard RETURNING id AS value`;
      [known.id] = this.db.column<number>(sql, project, JSON.stringify(name), known.heard);
    }
    return known.id;
  }

  /** 0 for a metric that is not known. */
  of({ project, name }: MetricId): number {
    const sql = 'SELECT id AS value FROM metrics WHERE project = ? AND name = ?';
    return (
      this.cache.get(`${project} ${name}`)?.id ??
      this.db.column<number>(sql, project, JSON.stringify(name))[0] ??
      0
    );
  }

  /** The names that were heard since a time, in order. */
  *names(project: string, since: number): Steps<string[]> {
    const sql = `SELECT name, heard FROM metrics WHERE project = ? AND name > ? ORDER BY name LIMIT ${NAMES_A_STEP}`;
    const names: string[] = [];
    for (let after = ''; ; yield) {
      const rows = this.db.all<{ name: string; heard: number }>(sql, project, after);
      for (const { name, heard } of rows) if (heard >= since - MINUTE) names.push(JSON.parse(name));
      if (rows.length < NAMES_A_STEP) return names;
      after = rows[rows.length - 1].name;
    }
  }

  /**
   * The rows of a query about metrics, a page at a time. It selects `id`, ascending, and its last two values are the id
   * after which a page starts and the size of the page.
   */
  *list<Found extends MetricId>(sql: string, ...values: Value[]): Steps<Found[]> {
    const found: Found[] = [];
    for (let after = 0; ; yield) {
      const rows = this.db.all<Found & { id?: number }>(sql, ...values, after, NAMES_A_STEP);
      for (const { id = 0, ...row } of rows) {
        found.push({ ...row, name: JSON.parse(row.name) } as Found);
        after = id;
      }
      if (rows.length < NAMES_A_STEP) return found;
    }
  }

  /** After a rollback or a delete, an id may be given to another metric. */
  forget(): void {
    this.cache.clear();
  }
}
