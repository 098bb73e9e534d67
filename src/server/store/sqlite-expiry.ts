import { TOTAL } from '../windows';
import type { GroupCommit } from './sqlite-commits';
import type { Sqlite } from './sqlite-driver';
import { IS_OF_HOSTS, isIn } from './sqlite-lanes';
import { type Expiry, REQUEST_ID_MILLIS, TIERS } from './store';

const ROWS_A_DELETE = 2000;

/** `onForgotten` gets the id of each metric of which nothing is left, within the transaction that removes it. */
export async function expireIn(
  db: Sqlite,
  commits: GroupCommit,
  expiry: Expiry,
  onForgotten: (id: number) => void,
): Promise<void> {
  for (const [before, rows] of [
    [expiry.rows, 'windows WHERE'],
    [expiry.hostRows, `windows INDEXED BY host_windows_by_due WHERE ${IS_OF_HOSTS} AND`],
  ] as const) {
    const old = `SELECT rowid AS value FROM ${rows} resolution = ? AND due < ? LIMIT ?`;
    for (const [resolution, time] of before) {
      while (db.column(old, resolution, time, 1).length > 0)
        await commits.write(() =>
          db.run(`DELETE FROM windows WHERE rowid IN (${old})`, resolution, time, ROWS_A_DELETE),
        );
    }
  }
  await commits.write(() => {
    db.run('DELETE FROM requests WHERE heard < ?', expiry.now - REQUEST_ID_MILLIS);
    db.run('DELETE FROM processes WHERE heard < ?', expiry.processes);
    db.run('DELETE FROM baselines WHERE heard < ?', expiry.processes);
    db.run('DELETE FROM damaged WHERE found < ?', expiry.processes);
    // An id may be given again, so a metric goes only when nothing of it is left.
    const silent = `SELECT id AS value FROM metrics WHERE heard < ?
      AND NOT EXISTS (SELECT 1 FROM pieces WHERE ${isIn(TIERS)} AND metric = metrics.id)
      AND NOT EXISTS (SELECT 1 FROM windows WHERE resolution IN (${[...expiry.rows.keys()]}) AND metric = metrics.id)`;
    for (const id of db.column<number>(silent, expiry.names)) {
      db.run('DELETE FROM windows WHERE resolution = ? AND metric = ?', TOTAL, id);
      db.run('DELETE FROM metrics WHERE id = ?', id);
      onForgotten(id);
    }
  });
}
