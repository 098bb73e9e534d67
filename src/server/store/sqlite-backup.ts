// Copies a database that a server may be writing to. The server holds the only connection that there can be, so
// this copies files: first the database, and then its write-ahead log. Whatever changed in the first meanwhile is
// in the second, unless the log was begun anew. A mark in the folder asks the server not to do that.
import { existsSync, readdirSync, rmSync, statSync, utimes } from 'node:fs';
import { copyFile, mkdir, mkdtemp, open, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { ownerMark, ownerState, TOUCH_MILLIS } from '../../delivery/owner';
import { DATABASE_FILE, Sqlite } from './sqlite-driver';

const MARK_PREFIX = 'being-copied-by.';
/** It has a number that changes whenever the log is begun anew. */
const LOG_HEADER_BYTES = 32;
const MAX_TRIES = 10;

/** Removes the marks of backups that have died. */
export function isBeingBackedUp(folder: string): boolean {
  for (const name of readdirSync(folder).filter((file) => file.startsWith(MARK_PREFIX))) {
    const mark = statSync(join(folder, name), { throwIfNoEntry: false });
    if (!mark) continue;
    if (ownerState(name.slice(MARK_PREFIX.length), mark.mtimeMs) !== 'gone') return true;
    rmSync(join(folder, name), { force: true });
  }
  return false;
}

/** Makes `to` a data folder with all that was committed in `from`. Resolves with its size in bytes. */
export async function backUp(from: string, to: string): Promise<number> {
  const [source, target] = [join(from, DATABASE_FILE), join(to, DATABASE_FILE)];
  if (!existsSync(source))
    throw new Error(`${from} is not a server's data folder: it has no ${DATABASE_FILE}`);
  if (existsSync(target) || existsSync(`${target}-wal`))
    throw new Error(`${to} holds a store already: choose a new folder`);
  await mkdir(to, { recursive: true });
  // Only a whole copy gets the name that a server opens.
  const unfinished = await mkdtemp(join(to, 'unfinished-'));
  try {
    const copy = join(unfinished, DATABASE_FILE);
    await whileMarked(from, () => copyWithLog(source, copy));
    mergeLogAndVerify(copy);
    await sync(copy);
    await rename(copy, target);
    if (process.platform !== 'win32') await sync(to);
    return statSync(target).size;
  } finally {
    await rm(unfinished, { recursive: true, force: true });
  }
}

async function whileMarked(folder: string, work: () => Promise<void>): Promise<void> {
  const path = join(folder, MARK_PREFIX + ownerMark());
  // In a folder that we can only read, the copy is as safe, but may take more tries.
  await writeFile(path, '').catch(() => {});
  const timer = setInterval(() => utimes(path, new Date(), new Date(), () => {}), TOUCH_MILLIS);
  try {
    await work();
  } finally {
    clearInterval(timer);
    if (existsSync(path)) await rm(path);
  }
}

async function copyWithLog(source: string, copy: string): Promise<void> {
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const before = await generationOf(source);
    await copyFile(source, copy);
    await rm(`${copy}-wal`, { force: true });
    await copyFile(`${source}-wal`, `${copy}-wal`).catch(unlessMissing);
    if ((await generationOf(source)) === before) return;
  }
  throw new Error('the store kept changing under the copy: run this as a user who may write to its folder');
}

/** Stays the same for as long as the log has every change to the database. */
async function generationOf(database: string): Promise<string> {
  const log = await open(`${database}-wal`).catch(unlessMissing);
  try {
    const header = await log?.read(Buffer.alloc(LOG_HEADER_BYTES), 0, LOG_HEADER_BYTES, 0);
    return header?.bytesRead ? header.buffer.toString('hex') : `no log ${statSync(database).mtimeMs}`;
  } finally {
    await log?.close();
  }
}

function mergeLogAndVerify(path: string): void {
  const db = new Sqlite(path);
  try {
    db.exec('PRAGMA locking_mode = EXCLUSIVE; PRAGMA wal_checkpoint(TRUNCATE)');
    const [{ quick_check: verdict }] = db.all<{ quick_check: string }>('PRAGMA quick_check(1)');
    if (verdict !== 'ok') throw new Error(`the store is damaged: ${verdict}`);
  } finally {
    db.close();
  }
}

async function sync(path: string): Promise<void> {
  const file = await open(path, process.platform === 'win32' ? 'r+' : 'r');
  await file.sync().finally(() => file.close());
}

function unlessMissing(error: NodeJS.ErrnoException): undefined {
  if (error.code !== 'ENOENT') throw error;
}
