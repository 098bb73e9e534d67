import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../../util/text';
import type { Log } from '../log';
import { type FolderLock, lockFolder } from './folder-lock';
import { Sqlite } from './sqlite-driver';
import { IS_OF_HOSTS } from './sqlite-lanes';

const FILE = 'otel-sketch.sqlite';
/** 1 GiB. A full memory store answers 503, as a full disk does. */
const MAX_PAGES_IN_MEMORY = 262_144;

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
  CREATE TABLE damaged (id TEXT PRIMARY KEY, project TEXT, name TEXT, found INTEGER, bytes BLOB);
`;

/** Each step is one transaction, so one that is killed is made again. */
const MIGRATIONS = [VERSION_1, VERSION_2];

/** The database in a folder that this server then owns, or in memory. */
export async function openDatabase(
  folder: string | undefined,
  log: Log,
): Promise<{ db: Sqlite; lock?: FolderLock }> {
  const onWait = (): void =>
    log.info('waiting to see whether the server that last used the folder is gone', { folder });
  const lock = folder === undefined ? undefined : await lockFolder(folder, onWait);
  const path = folder === undefined ? ':memory:' : join(folder, FILE);
  let db: Sqlite | undefined;
  try {
    // The WebAssembly driver locks with this folder, and leaves it after a crash. We hold the real lock.
    if (lock) rmSync(`${path}.lock`, { recursive: true, force: true });
    db = new Sqlite(path);
    // That driver has no shared memory, so it can use a write-ahead log only with an exclusive lock.
    db.exec('PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL');
    db.exec('PRAGMA cache_size = -32768; PRAGMA wal_autocheckpoint = 4096; PRAGMA temp_store = MEMORY');
    if (!lock) db.exec(`PRAGMA max_page_count = ${MAX_PAGES_IN_MEMORY}`);
    prepareSchema(db);
    return { db, lock };
  } catch (error) {
    db?.close();
    lock?.release();
    throw new Error(`cannot open ${path}: ${messageOf(error)}`);
  }
}

function prepareSchema(db: Sqlite): void {
  const [{ user_version: version }] = db.all<{ user_version: number }>('PRAGMA user_version');
  if (version > MIGRATIONS.length)
    throw new Error(
      `its schema is version ${version}, and this release reads ${MIGRATIONS.length}: use a newer one`,
    );
  for (let next = version; next < MIGRATIONS.length; next++)
    db.transaction(() => db.exec(`${MIGRATIONS[next]} PRAGMA user_version = ${next + 1};`));
}
