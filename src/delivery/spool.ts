import { access, constants, mkdir } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { allSettled, run, type Task, wait, whenSettled } from '../util/tasks';
import { hashText, messageOf } from '../util/text';
import * as disk from './disk';
import { ownerMark, ownerState, TOUCH_MILLIS } from './owner';
import type { Entry } from './queue';
import type { Sink } from './sink';
import { SpoolFolder } from './spool-folder';
import { Serial, within } from './time';

/** Delivery waits this long for the disk, and then goes on without it. */
const DISK_PATIENCE_MILLIS = 2000;
const SCAN_MILLIS = 30_000;

export interface SpoolOptions {
  spoolDir: string;
  maxSpoolBytes: number;
}

/** One outbox's copy on disk, and the folders that processes before it left. No method rejects. */
export class Spool {
  /** What was taken over and is still to be sent. It is older than all else, so it goes first. */
  recovered: Entry[] = [];
  private recoveredFolder: SpoolFolder | undefined;
  private readonly own: SpoolFolder;
  private readonly root: string;
  /** Starts the name of each folder for this sink and destination. */
  private readonly key: string;
  private readonly taken = new WeakSet<Entry>();
  private readonly diskWork = new Serial();
  private isDiskStuck = false;
  private scannedAt = 0;
  private readonly timer: NodeJS.Timeout;

  constructor(
    private readonly options: SpoolOptions,
    sink: Pick<Sink, 'name' | 'destination'>,
    private readonly waiting: () => readonly Entry[],
    private readonly warn: (message: string) => void,
  ) {
    this.root = resolve(options.spoolDir);
    const hash = hashText(`${sink.name} ${sink.destination ?? ''}`).toString(36);
    this.key = `${sink.name.replace(/[^\w-]/g, '_').slice(0, 40)}-${hash}.`;
    this.own = new SpoolFolder(join(this.root, `${this.key}${Date.now()}.${ownerMark()}`));
    this.timer = setInterval(() => run(this.renew()), TOUCH_MILLIS).unref();
  }

  /** Whether the entry would be sent by a later start, or is another process's to send already. */
  isSafe(entry: Entry): boolean {
    return this.isTaken(entry) || this.folderOf(entry).holds(entry);
  }

  isTaken(entry: Entry): boolean {
    return this.taken.has(entry);
  }

  /** Renews the leases, and finds out whether any entry was taken over. */
  *renew(): Task {
    yield* this.use(this.touchFolders());
  }

  /** Writes the waiting entries that are new or have changed. */
  *store(): Task {
    yield* this.use(this.writeWaiting());
  }

  *saveProgress(entry: Entry): Task {
    yield* this.renew();
    yield* this.use(this.folderOf(entry).saveProgress(entry));
  }

  *remove(entry: Entry): Task {
    const folder = this.folderOf(entry);
    this.recovered = this.recovered.filter((other) => other !== entry);
    yield* this.use(folder.remove(entry), true);
  }

  /** Takes over the oldest folder whose owner is gone, once the last one is sent. One at a time bounds memory. */
  *recover(): Task {
    if (this.recovered.length > 0 || Math.abs(Date.now() - this.scannedAt) < SCAN_MILLIS) return;
    this.scannedAt = Date.now();
    yield* this.use(this.takeNextFolder());
  }

  *close(): Task {
    clearInterval(this.timer);
    for (const folder of [this.own, this.recoveredFolder])
      if (folder) yield* this.use(folder.release(), true);
  }

  private *touchFolders(): Task {
    const isOwnLost = yield* this.own.touch();
    const isRecoveredLost = this.recoveredFolder && (yield* this.recoveredFolder.touch());
    for (const entry of this.waiting()) if (isOwnLost?.(entry)) this.taken.add(entry);
    for (const entry of this.recovered) if (isRecoveredLost?.(entry)) this.taken.add(entry);
  }

  private *writeWaiting(): Task {
    for (const entry of this.waiting().slice()) {
      if (this.own.holds(entry) || entry.batch.aggregates.length === 0) continue;
      const room = this.options.maxSpoolBytes - (yield* this.usedBytes());
      if (!(yield* this.own.write({ ...entry }, room))) {
        throw new Error(`it is at its limit of ${this.options.maxSpoolBytes} bytes (maxSpoolBytes)`);
      }
    }
  }

  private *takeNextFolder(): Task {
    const names = yield* this.names();
    for (const name of [...names, undefined]) {
      const finished = this.recoveredFolder;
      this.recoveredFolder = undefined;
      if (finished) yield* finished.release();
      this.recoveredFolder = name === undefined ? undefined : yield* this.claim(name);
      this.recovered = this.recoveredFolder ? yield* this.recoveredFolder.load(this.warn) : [];
      if (this.recovered.length === 0) continue;
      this.scannedAt = 0;
      return;
    }
  }

  /** Renaming is atomic, so of all the processes that try, one gets the folder. */
  private *claim(name: string): Task<SpoolFolder | undefined> {
    const [, createdAt, mark, more] = name.split('.');
    const from = join(this.root, name);
    const found = yield* wait(disk.stat(from));
    if (!found?.isDirectory() || !mark || more || ownerState(mark, found.mtimeMs) !== 'gone')
      return undefined;
    const path = join(this.root, `${this.key}${createdAt}.${ownerMark()}`);
    try {
      yield disk.touch(from);
      yield disk.rename(from, path);
      return new SpoolFolder(path);
    } catch {
      return undefined;
    }
  }

  private folderOf(entry: Entry): SpoolFolder {
    return (this.recovered.includes(entry) && this.recoveredFolder) || this.own;
  }

  private *names(): Task<string[]> {
    const names = yield* wait(disk.list(this.root));
    return names.filter((name) => name.startsWith(this.key)).sort();
  }

  private *usedBytes(): Task<number> {
    let bytes = 0;
    for (const name of yield* this.names()) {
      const path = join(this.root, name);
      const files = name.endsWith('.bad') ? [''] : yield* wait(disk.list(path));
      for (const file of files) bytes += (yield* wait(disk.stat(join(path, file))))?.size ?? 0;
    }
    return bytes;
  }

  /** A disk that hangs is left alone until it answers, but for work that keeps data from being sent twice. */
  private *use(work: Task, mustRun = false): Task {
    if (this.isDiskStuck && !mustRun) return;
    const done = this.diskWork.run(work);
    whenSettled(done, (outcome) => {
      this.isDiskStuck = false;
      if (!outcome.isOk)
        this.warn(`cannot use the spool ${this.root}, so data waits in memory: ${messageOf(outcome.error)}`);
    });
    if (this.isDiskStuck) return;
    const giveUp = (): void => {
      this.isDiskStuck = true;
    };
    yield* allSettled([within(done, DISK_PATIENCE_MILLIS, giveUp)]);
  }
}

/** Resolves with why the folder cannot be used, if it cannot. */
export async function checkSpoolDir(spoolDir: string): Promise<string | undefined> {
  try {
    await mkdir(spoolDir, { recursive: true, mode: 0o700 });
    await access(spoolDir, constants.W_OK);
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}
