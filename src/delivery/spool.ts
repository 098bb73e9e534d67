import { access, constants, mkdir } from 'node:fs/promises';
import { basename, join, resolve } from 'node:path';
import { allSettled, run, type Task, wait, whenSettled } from '../util/tasks';
import { hashText, messageOf } from '../util/text';
import * as disk from './disk';
import { type Entry, packedBytes } from './entry';
import { ownerMark, ownerState, TOUCH_MILLIS } from './owner';
import type { Sink } from './sink';
import { SpoolFolder } from './spool-folder';
import { type Line, MAX_PACKED_BYTES } from './thinning';
import { Serial, within } from './time';

/** Delivery waits this long for the disk, and then goes on without it. */
const DISK_PATIENCE_MILLIS = 2000;
/** How often it looks for folders whose owners are gone. */
const SCAN_MILLIS = 30_000;
/** Each folder that is taken over has a lease to renew before every request. Further ones wait their turn. */
const MAX_RECOVERED_FOLDERS = 32;
/** Batches are thinned to this part of `maxSpoolBytes`. The rest is room for the next, which is written first. */
const FILLED_SHARE = 7 / 8;
/** A spool with less room than this is of little help, and not worth the shape of the data. */
const MIN_ALLOWANCE_BYTES = 256 * 1024;

export interface SpoolOptions {
  spoolDir: string;
  maxSpoolBytes: number;
}

/** One outbox's copy on disk, and the folders that processes before it left. No method rejects. */
export class Spool {
  /** The folders that were taken over, oldest first, each with what is still to be sent of it. */
  private readonly takenOver = new Map<SpoolFolder, Line>();
  /** This sink's other folders, as they were last seen. */
  private others = { folders: 0, bytes: 0 };
  private readonly own: SpoolFolder;
  private readonly root: string;
  /** Starts the name of each folder for this sink and destination. */
  private readonly key: string;
  private readonly taken = new WeakSet<Entry>();
  private readonly diskWork = new Serial();
  private isDiskStuck = false;
  private filesRead = 0;
  private scannedAt = 0;
  private readonly timer: NodeJS.Timeout;

  constructor(
    private readonly options: SpoolOptions,
    sink: Pick<Sink, 'name' | 'destination'>,
    private readonly waiting: () => Line,
    private readonly warn: (topic: string, message: string) => void,
  ) {
    this.root = resolve(options.spoolDir);
    const hash = hashText(`${sink.name} ${sink.destination ?? ''}`).toString(36);
    this.key = `${sink.name.replace(/[^\w-]/g, '_').slice(0, 40)}-${hash}.`;
    this.own = new SpoolFolder(join(this.root, `${this.key}${Date.now()}.${ownerMark()}`));
    this.timer = setInterval(() => run(this.renew()), TOUCH_MILLIS).unref();
  }

  /** What earlier processes have left. Whoever merges entries in these lines calls `store` afterwards. */
  get recovered(): Line[] {
    return [...this.takenOver.values()];
  }

  /** The bytes to which this process should thin: what the others leave free, and at least an even share. */
  get allowance(): number {
    const all = this.options.maxSpoolBytes * FILLED_SHARE;
    return Math.max(all - this.others.bytes, all / (this.others.folders + 1), MIN_ALLOWANCE_BYTES);
  }

  get hasRecovered(): boolean {
    return this.recovered.some((line) => line.length > 0);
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
    const line = this.takenOver.get(folder);
    line?.splice(line.indexOf(entry), 1);
    yield* this.use(folder.remove(entry), true);
  }

  /** Takes over the oldest folders whose owners are gone, once the last ones are sent. */
  *recover(): Task {
    if (this.hasRecovered || Math.abs(Date.now() - this.scannedAt) < SCAN_MILLIS) return;
    this.scannedAt = Date.now();
    yield* this.use(this.takeFolders());
  }

  *close(): Task {
    clearInterval(this.timer);
    for (const [folder] of this.folders()) yield* this.use(folder.release(), true);
  }

  private folders(): [SpoolFolder, Line][] {
    return [...this.takenOver, [this.own, this.waiting()]];
  }

  private *touchFolders(): Task {
    for (const [folder, line] of this.folders()) {
      const isLost = yield* folder.touch();
      for (const entry of line) if (isLost?.(entry)) this.taken.add(entry);
    }
  }

  private *writeWaiting(): Task {
    const { maxSpoolBytes } = this.options;
    yield* this.measureOthers();
    // One that does not fit stops no other: a later one may be a merge that makes room.
    let isFull = false;
    for (const [folder, line] of this.folders()) {
      for (const entry of line.slice()) {
        if (folder.holds(entry) || entry.points === 0 || this.isTaken(entry)) continue;
        const used = this.folders().reduce((sum, [{ bytes }]) => sum + bytes, this.others.bytes);
        if (!(yield* folder.write(entry, maxSpoolBytes - used))) isFull = true;
      }
    }
    if (isFull) throw new Error(`it is at its limit of ${maxSpoolBytes} bytes (maxSpoolBytes)`);
  }

  /** As many as fit in memory, so that an outage with restarts in it is thinned as one. */
  private *takeFolders(): Task {
    for (const folder of [...this.takenOver.keys()]) {
      this.takenOver.delete(folder);
      yield* folder.release();
    }
    for (const name of yield* this.names()) {
      const isFull =
        this.takenOver.size >= MAX_RECOVERED_FOLDERS ||
        packedBytes(this.recovered.flat()) >= MAX_PACKED_BYTES;
      if (isFull) return;
      const folder = yield* this.claim(name);
      if (!folder) continue;
      const line = yield* folder.load(
        (message) => this.warn('bad file', message),
        () => this.filesRead++,
      );
      if (line.length === 0) {
        yield* folder.release();
        continue;
      }
      this.takenOver.set(folder, line);
      this.scannedAt = 0;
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
    return this.folders().find(([, line]) => line.includes(entry))?.[0] ?? this.own;
  }

  private *names(): Task<string[]> {
    const names = yield* wait(disk.list(this.root));
    return names.filter((name) => name.startsWith(this.key)).sort();
  }

  private *measureOthers(): Task {
    const ours = this.folders().map(([{ path }]) => basename(path));
    const others = { folders: 0, bytes: 0 };
    for (const name of yield* this.names()) {
      if (ours.includes(name)) continue;
      const path = join(this.root, name);
      const isSetAside = name.endsWith('.bad');
      if (!isSetAside) others.folders++;
      const files = isSetAside ? [''] : yield* wait(disk.list(path));
      for (const file of files) others.bytes += (yield* wait(disk.stat(join(path, file))))?.size ?? 0;
    }
    this.others = others;
  }

  /** A disk that hangs is left alone until it answers, but for work that keeps data from being sent twice. */
  private *use(work: Task, mustRun = false): Task {
    if (this.isDiskStuck && !mustRun) return;
    const done = this.diskWork.run(work);
    whenSettled(done, (outcome) => {
      this.isDiskStuck = false;
      if (!outcome.isOk)
        this.warn(
          'spool',
          `cannot use the spool ${this.root}, so data waits in memory: ${messageOf(outcome.error)}`,
        );
    });
    if (this.isDiskStuck) return;
    // Taking over a long outage may take longer, but the disk does not hang while files keep coming.
    for (let isWorking = true; isWorking; ) {
      const readBefore = this.filesRead;
      isWorking = false;
      const onLate = (): void => {
        isWorking = this.filesRead > readBefore;
        this.isDiskStuck = !isWorking;
      };
      yield* allSettled([within(done, DISK_PATIENCE_MILLIS, onLate)]);
    }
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
