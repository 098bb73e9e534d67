import { closeSync, fsyncSync, openSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../../util/text';
import type { Log } from '../log';
import { lockFolder } from './folder-lock';
import type { Database } from './sqlite-commits';
import { DATABASE_FILE, Sqlite } from './sqlite-driver';
import { IS_OF_HOSTS } from './sqlite-lanes';
import { DiskRoom, MemoryRoom, NO_ROOM } from './sqlite-room';

const VERSION_1 = `
  CREATE TABLE metrics (id INTEGER PRIMARY KEY, project TEXT, name TEXT, heard INTEGER, UNIQUE (project, name));
  CREATE TABLE pieces (id INTEGER PRIMARY KEY, metric INTEGER, shard INTEGER, size INTEGER, bytes BLOB);
  CREATE INDEX pieces_by_lane ON pieces (shard, metric, id, size);
  CREATE TABLE windows (metric INTEGER, resolution INTEGER, start INTEGER, due INTEGER, shard INTEGER, bytes BLOB);
  CREATE UNIQUE INDEX windows_by_start ON windows (resolution, metric, start, due, shard);
  CREATE INDEX windows_by_due ON windows (resolution, due, metric);
  CREATE TABLE requests (project TEXT, id TEXT, heard INTEGER, PRIMARY KEY (project, id)) WITHOUT ROWID;
  CREATE INDEX requests_by_age ON requests (heard);
  CREATE TABLE processes (
    project TEXT, key TEXT, startedAt INTEGER, heard INTEGER, request TEXT, PRIMARY KEY (project, key)
  ) WITHOUT ROWID;
  CREATE TABLE baselines (
    project TEXT, resource TEXT, version INTEGER, heard INTEGER, bytes BLOB, PRIMARY KEY (project, resource)
  );
  CREATE TABLE notes (key TEXT PRIMARY KEY, value TEXT) WITHOUT ROWID;
`;

/** No row moves: `shard` now tells the tier too, and those of version 1 are of the first. */
const VERSION_2 = `
  CREATE INDEX host_windows_by_due ON windows (resolution, due) WHERE ${IS_OF_HOSTS};
  CREATE INDEX metrics_by_age ON metrics (heard);
  CREATE INDEX processes_by_age ON processes (heard);
  CREATE INDEX baselines_by_age ON baselines (heard);
  CREATE TABLE damaged (id TEXT PRIMARY KEY, project TEXT, name TEXT, found INTEGER, bytes BLOB);
`;

/** Each step is one transaction, so one that is killed is made again. */
const MIGRATIONS = [VERSION_1, VERSION_2];

export function openInMemory(maxMib: number): Database {
  const db = new Sqlite(':memory:');
  db.exec('PRAGMA temp_store = MEMORY');
  migrate(db);
  return { db, room: new MemoryRoom(maxMib) };
}

/** The database in a folder that this server then owns. */
export async function openInFolder(folder: string, log: Log): Promise<Database> {
  const lock = await lockFolder(folder, () =>
    log.info('waiting to see whether the server that last used the folder is gone', { folder }),
  );
  const path = join(folder, DATABASE_FILE);
  let db: Sqlite | undefined;
  try {
    db = connect(path);
    migrate(db);
    if (!db.canShrink() && writeShrinkableCopy(db, `${path}.new`, log)) {
      // A log that outlived its file would be applied to the copy.
      db.exec('PRAGMA wal_checkpoint(TRUNCATE)');
      db.close();
      db = undefined;
      renameSync(`${path}.new`, path);
      if (process.platform !== 'win32') sync(folder, 'r');
      db = connect(path);
    }
    return { db, lock, room: new DiskRoom(db, path) };
  } catch (error) {
    db?.close();
    lock.release();
    const cure = NO_ROOM.test(messageOf(error)) ? '; if its disk is full, make some room there' : '';
    throw new Error(`cannot open ${path}: ${messageOf(error)}${cure}`);
  }
}

function connect(path: string): Sqlite {
  // The WebAssembly driver locks with this folder, and leaves it after a crash. We hold the real lock.
  rmSync(`${path}.lock`, { recursive: true, force: true });
  const db = new Sqlite(path);
  try {
    // That driver has no shared memory, so it can use a write-ahead log only with an exclusive lock.
    db.exec('PRAGMA locking_mode = EXCLUSIVE');
    if (db.pragma('page_count') === 0) db.exec('PRAGMA auto_vacuum = INCREMENTAL');
    db.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL');
    db.exec('PRAGMA cache_size = -32768; PRAGMA temp_store = MEMORY');
    return db;
  } catch (error) {
    db.close();
    throw error;
  }
}

function migrate(db: Sqlite): void {
  const version = db.pragma('user_version');
  if (version > MIGRATIONS.length)
    throw new Error(
      `its schema is version ${version}, and this release reads ${MIGRATIONS.length}: use a newer one`,
    );
  for (let next = version; next < MIGRATIONS.length; next++)
    db.transaction(() => db.exec(`${MIGRATIONS[next]} PRAGMA user_version = ${next + 1};`));
}

/** A file of version 1 lacks the page map that shrinking needs, and SQLite can add that only to a new file. */
function writeShrinkableCopy(db: Sqlite, copy: string, log: Log): boolean {
  const discard = (): void => {
    for (const end of ['', '-journal', '.lock']) rmSync(copy + end, { recursive: true, force: true });
  };
  log.info('rewriting the store once, so that it can give disk space back', db.size());
  try {
    discard();
    db.exec('PRAGMA auto_vacuum = INCREMENTAL');
    db.run('VACUUM INTO ?', copy);
    sync(copy, 'r+');
    return true;
  } catch (error) {
    discard();
    const message = `the store works, but will not shrink until a start finds room for a copy of it: ${messageOf(error)}`;
    log.problem('warn', 'rewrite', message);
    return false;
  }
}

function sync(path: string, flags: string): void {
  const file = openSync(path, flags);
  try {
    fsyncSync(file);
  } finally {
    closeSync(file);
  }
}
