import { access, constants, mkdir, readdir, rename, stat, utimes } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { hashText, messageOf } from '../util/text';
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
  private readonly disk = new Serial();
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
    this.timer = setInterval(() => this.renew(), TOUCH_MILLIS).unref();
  }

  /** Whether the entry would be sent by a later start, or is another process's to send already. */
  isSafe(entry: Entry): boolean {
    return this.isTaken(entry) || this.folderOf(entry).holds(entry);
  }

  isTaken(entry: Entry): boolean {
    return this.taken.has(entry);
  }

  /** Renews the leases, and finds out whether any entry was taken over. */
  renew(): Promise<void> {
    return this.use(async () => {
      const lost = [await this.own.touch(), await this.recoveredFolder?.touch()];
      for (const entry of this.waiting()) if (lost[0]?.(entry)) this.taken.add(entry);
      for (const entry of this.recovered) if (lost[1]?.(entry)) this.taken.add(entry);
    });
  }

  /** Writes the waiting entries that are new or have changed. */
  store(): Promise<void> {
    return this.use(async () => {
      for (const entry of this.waiting().slice()) {
        if (this.own.holds(entry) || entry.batch.aggregates.length === 0) continue;
        const room = this.options.maxSpoolBytes - (await this.usedBytes());
        if (!(await this.own.write({ ...entry }, room))) {
          throw new Error(`it is at its limit of ${this.options.maxSpoolBytes} bytes (maxSpoolBytes)`);
        }
      }
    });
  }

  async saveProgress(entry: Entry): Promise<void> {
    await this.renew();
    await this.use(() => this.folderOf(entry).saveProgress(entry));
  }

  async remove(entry: Entry): Promise<void> {
    const folder = this.folderOf(entry);
    this.recovered = this.recovered.filter((other) => other !== entry);
    await this.use(() => folder.remove(entry), true);
  }

  /** Takes over the oldest folder whose owner is gone, once the last one is sent. One at a time bounds memory. */
  async recover(): Promise<void> {
    if (this.recovered.length > 0 || Math.abs(Date.now() - this.scannedAt) < SCAN_MILLIS) return;
    this.scannedAt = Date.now();
    await this.use(async () => {
      for (const name of [...(await this.names()), undefined]) {
        const finished = this.recoveredFolder;
        this.recoveredFolder = undefined;
        await finished?.release();
        this.recoveredFolder = name === undefined ? undefined : await this.claim(name);
        this.recovered = (await this.recoveredFolder?.load(this.warn)) ?? [];
        if (this.recovered.length === 0) continue;
        this.scannedAt = 0;
        return;
      }
    });
  }

  async close(): Promise<void> {
    clearInterval(this.timer);
    for (const folder of [this.own, this.recoveredFolder])
      await this.use(async () => folder?.release(), true);
  }

  /** Renaming is atomic, so of all the processes that try, one gets the folder. */
  private async claim(name: string): Promise<SpoolFolder | undefined> {
    const [, createdAt, mark, more] = name.split('.');
    const from = join(this.root, name);
    const found = await stat(from).catch(() => undefined);
    if (!found?.isDirectory() || !mark || more || ownerState(mark, found.mtimeMs) !== 'gone')
      return undefined;
    const path = join(this.root, `${this.key}${createdAt}.${ownerMark()}`);
    try {
      await utimes(from, new Date(), new Date());
      await rename(from, path);
      return new SpoolFolder(path);
    } catch {
      return undefined;
    }
  }

  private folderOf(entry: Entry): SpoolFolder {
    return (this.recovered.includes(entry) && this.recoveredFolder) || this.own;
  }

  private async names(): Promise<string[]> {
    const names = await readdir(this.root).catch(() => []);
    return names.filter((name) => name.startsWith(this.key)).sort();
  }

  private async usedBytes(): Promise<number> {
    let bytes = 0;
    for (const name of await this.names()) {
      for (const file of await readdir(join(this.root, name)).catch(() => [''])) {
        bytes += (await stat(join(this.root, name, file)).catch(() => undefined))?.size ?? 0;
      }
    }
    return bytes;
  }

  /** A disk that hangs is left alone until it answers, but for work that keeps data from being sent twice. */
  private async use(work: () => Promise<void>, mustRun = false): Promise<void> {
    if (this.isDiskStuck && !mustRun) return;
    const done = this.disk
      .run(work)
      .catch((error) =>
        this.warn(`cannot use the spool ${this.root}, so data waits in memory: ${messageOf(error)}`),
      )
      .finally(() => {
        this.isDiskStuck = false;
      });
    if (this.isDiskStuck) return;
    await within(done, DISK_PATIENCE_MILLIS, () => {
      this.isDiskStuck = true;
    });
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
