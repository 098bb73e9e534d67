// The file operations of the spool, for tasks. Each bears being repeated, as it is if the process ends meanwhile.
import * as fs from 'node:fs';
import { inThreadPool } from '../util/tasks';

const { promises } = fs;
const PRIVATE_FILE = { flush: true, mode: 0o600 };
const PRIVATE_FOLDER = { recursive: true, mode: 0o700 };

/** Empty if the folder cannot be read. */
export function list(folder: string): Promise<string[]> {
  return inThreadPool(
    () => promises.readdir(folder).catch(() => []),
    () => (statNow(folder)?.isDirectory() ? fs.readdirSync(folder) : []),
  );
}

/** Undefined if there is no such file. */
export function stat(path: string): Promise<fs.Stats | undefined> {
  return inThreadPool(
    () => promises.stat(path).catch(() => undefined),
    () => statNow(path),
  );
}

function statNow(path: string): fs.Stats | undefined {
  return fs.existsSync(path) ? fs.statSync(path, { throwIfNoEntry: false }) : undefined;
}

export function read(file: string): Promise<Buffer> {
  return inThreadPool(
    () => promises.readFile(file),
    () => fs.readFileSync(file),
  );
}

export function write(file: string, pieces: Uint8Array[]): Promise<void> {
  return inThreadPool(
    () => promises.writeFile(file, pieces, PRIVATE_FILE),
    () => fs.writeFileSync(file, Buffer.concat(pieces), PRIVATE_FILE),
  );
}

export function rename(from: string, to: string): Promise<void> {
  return inThreadPool(
    () => promises.rename(from, to),
    () => {
      try {
        fs.renameSync(from, to);
      } catch (error) {
        if (!fs.existsSync(to)) throw error;
      }
    },
  );
}

export function touch(path: string): Promise<void> {
  const now = new Date(Date.now());
  return inThreadPool(
    () => promises.utimes(path, now, now),
    () => fs.utimesSync(path, now, now),
  );
}

export function makeFolder(path: string): Promise<unknown> {
  return inThreadPool(
    () => promises.mkdir(path, PRIVATE_FOLDER),
    () => fs.mkdirSync(path, PRIVATE_FOLDER),
  );
}

export function removeFile(path: string): Promise<void> {
  return inThreadPool(
    () => promises.rm(path, { force: true }),
    () => fs.rmSync(path, { force: true }),
  );
}

export function removeEmptyFolder(path: string): Promise<void> {
  return inThreadPool(
    () => promises.rmdir(path),
    () => {
      if (fs.existsSync(path)) fs.rmdirSync(path);
    },
  );
}
