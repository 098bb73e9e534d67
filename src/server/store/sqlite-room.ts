// Deleting is a write too, so a database that has used its last byte could never free any. It is kept from that.
import { closeSync, fstatSync, ftruncateSync, openSync, statfsSync, writeSync } from 'node:fs';
import { dirname } from 'node:path';
import { messageOf } from '../../util/text';
import { StoreFull } from './fullness';
import { isBeingBackedUp } from './sqlite-backup';
import type { Sqlite } from './sqlite-driver';

const MIB = 1024 * 1024;
/** The write-ahead log is copied into the database when it has this many pages. */
const CHECKPOINT_PAGES = 1024;
/** What the log keeps of a full disk, for the transactions that delete. */
const LOG_RESERVE_BYTES = MIB;
/** What SQLite and the system say of a full disk, quota or file. The WebAssembly driver knows only I/O errors. */
export const NO_ROOM = /disk is full|disk I\/O error|out of memory|ENOSPC|EDQUOT|EFBIG/;

/** Where a database grows. */
export interface Room {
  /** Makes sure that the database can have this size, or throws. */
  claim(bytes: number): void;
  /** The refusal that an error stands for, if it is about room. */
  refusalFor(error: unknown): StoreFull | undefined;
  beforeTransaction(): void;
  /** Gives back what is held but not in use. */
  compact(): void;
  close(): void;
}

export class MemoryRoom implements Room {
  constructor(private readonly maxMib: number) {}

  claim(bytes: number): void {
    if (bytes > this.maxMib * MIB) throw new Error('out of memory');
  }

  refusalFor(error: unknown): StoreFull | undefined {
    if (!NO_ROOM.test(messageOf(error))) return undefined;
    return new StoreFull(
      `The store in memory is full, at ${this.maxMib} MiB: start the server with --data DIR, a shorter --retention or a larger --max-memory`,
    );
  }

  beforeTransaction(): void {}
  compact(): void {}
  close(): void {}
}

/**
 * A commit goes to the log, and reaches the file only at a checkpoint. If the file could not grow then, the log
 * could never be emptied. So the file is grown before the commit. SQLite passes over the zeros at its end.
 */
export class DiskRoom implements Room {
  /** Open for as long as the database is: closing it would drop the locks that this process has on the file. */
  private readonly file: number;
  private readonly folder: string;
  private isCheckpointing: boolean | undefined;

  constructor(
    private readonly db: Sqlite,
    path: string,
  ) {
    this.file = openSync(path, 'r+');
    this.folder = dirname(path);
  }

  claim(bytes: number): void {
    const { size } = fstatSync(this.file);
    if (bytes <= size) return;
    const { bsize, bavail, blocks } = statfsSync(this.folder);
    const reserve = Math.min(LOG_RESERVE_BYTES, (blocks * bsize) / 8);
    // A file system that states no size has no blocks.
    if (blocks > 0 && bavail * bsize - (bytes - size) < reserve) throw new Error('ENOSPC');
    const zeros = Buffer.alloc(Math.min(bytes - size, MIB));
    try {
      for (let at = size; at < bytes; )
        at += writeSync(this.file, zeros, 0, Math.min(zeros.length, bytes - at), at);
    } catch (error) {
      ftruncateSync(this.file, size);
      throw error;
    }
  }

  refusalFor(error: unknown): StoreFull | undefined {
    const [cause] = NO_ROOM.exec(messageOf(error)) ?? [];
    if (!cause) return undefined;
    return new StoreFull(
      `The disk of the data folder is full or takes no writes (${cause}): make room on it, or shorten --retention`,
    );
  }

  /** A backup needs the log to stay until it has copied the file. */
  beforeTransaction(): void {
    const mayCheckpoint = !isBeingBackedUp(this.folder);
    if (mayCheckpoint === this.isCheckpointing) return;
    this.db.exec(`PRAGMA wal_autocheckpoint = ${mayCheckpoint ? CHECKPOINT_PAGES : 0}`);
    this.isCheckpointing = mayCheckpoint;
  }

  /** The log is cut to its limit by the first commit after a checkpoint. */
  compact(): void {
    if (isBeingBackedUp(this.folder)) return;
    this.db.exec(`PRAGMA wal_checkpoint(RESTART); PRAGMA journal_size_limit = ${LOG_RESERVE_BYTES}`);
    try {
      this.db.touch();
    } finally {
      this.db.exec('PRAGMA journal_size_limit = -1');
    }
  }

  close(): void {
    closeSync(this.file);
  }
}
