import { mkdir, readdir, readFile, rename, rm, rmdir, stat, utimes, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { messageOf } from '../util/text';
import { LEASE_MILLIS } from './owner';
import type { Entry } from './queue';
import { decodeSpoolFile, encodeSpoolFile } from './spool-file';

const TEMPORARY = 'writing.tmp';
const FILE_NAME = /^(\d+)-(\d+)(?:\.(\d+)-([1-9]\d*)-(\d+)-([01]))?\.batch$/;

type Range = Pick<Entry, 'first' | 'last'>;
type File = Range & { name: string; bytes: number };

const covers = (outer: Range, inner: Range): boolean =>
  outer.first <= inner.first && inner.last <= outer.last;

/** The progress is in the name, because a rename is atomic and works on a full disk. */
function nameOf({ first, last, progress }: Entry): string {
  const state =
    progress && `.${progress.offset}-${progress.size}-${progress.cursor}-${+progress.mayHaveArrived}`;
  return `${first}-${last}${state ?? ''}.batch`;
}

/**
 * The files of one outbox, which one process owns at a time. A file is named for the pushes that it
 * holds, so after a crash in the middle of a merge, a file that another covers is known to be stale.
 */
export class SpoolFolder {
  private files: File[] = [];
  private touchedAt = Date.now();

  constructor(private readonly path: string) {}

  holds(entry: Range): boolean {
    return this.fileOf(entry) !== undefined;
  }

  /** Takes in what an earlier owner left. */
  async load(warn: (message: string) => void): Promise<Entry[]> {
    const entries: Entry[] = [];
    for (const name of await readdir(this.path)) {
      if (name === TEMPORARY) continue;
      try {
        const [, first, last, offset, size, cursor, arrived] = (FILE_NAME.exec(name) ?? []).map(Number);
        if (last === undefined) throw new Error('it is no spool file');
        const file = await readFile(join(this.path, name));
        const progress = size > 0 ? { offset, size, cursor, mayHaveArrived: arrived === 1 } : undefined;
        entries.push({ ...(await decodeSpoolFile(file)), first, last, dueAt: 0, progress });
        this.files.push({ first, last, name, bytes: file.length });
      } catch (error) {
        const aside = join(dirname(this.path), `${basename(this.path)}.${name}.bad`);
        await rename(join(this.path, name), aside);
        warn(`set ${aside} aside: ${messageOf(error)}`);
      }
    }
    return entries
      .filter((entry) => !entries.some((other) => other !== entry && covers(other, entry)))
      .sort((a, b) => a.first - b.first);
  }

  /** Writes an entry in place of those that were merged into it. False if that takes more than `room` bytes. */
  async write(entry: Entry, room: number): Promise<boolean> {
    const allowed = this.files.reduce((sum, file) => sum + (covers(entry, file) ? file.bytes : 0), room);
    if (allowed <= 0) return false;
    const pieces = await encodeSpoolFile(entry);
    const bytes = pieces.reduce((sum, piece) => sum + piece.length, 0);
    if (bytes > allowed) return false;
    if (this.files.length === 0) await mkdir(this.path, { recursive: true, mode: 0o700 });
    const file = { first: entry.first, last: entry.last, name: nameOf(entry), bytes };
    const temporary = join(this.path, TEMPORARY);
    try {
      await writeFile(temporary, pieces, { flush: true, mode: 0o600 });
      await rename(temporary, join(this.path, file.name));
    } catch (error) {
      await rm(temporary, { force: true });
      throw error;
    }
    this.files.push(file);
    await this.remove(entry, file);
    return true;
  }

  /** Before each request, so that whoever takes over neither repeats nor skips one. */
  async saveProgress(entry: Entry): Promise<void> {
    const file = this.fileOf(entry);
    await this.remove(entry, file);
    const name = nameOf(entry);
    if (!file || file.name === name) return;
    await rename(join(this.path, file.name), join(this.path, name));
    file.name = name;
  }

  async remove(entry: Range, keep?: File): Promise<void> {
    for (const file of this.files.filter((other) => other !== keep && covers(entry, other))) {
      await rm(join(this.path, file.name), { force: true });
      this.files = this.files.filter((other) => other !== file);
    }
  }

  /**
   * Renews the lease. If the folder is gone and the lease had run out, another process has taken its
   * files: returns a test for the entries that are now that process's to send.
   */
  async touch(): Promise<((entry: Range) => boolean) | undefined> {
    const now = Date.now();
    const { files } = this;
    try {
      if (files.length > 0) await utimes(this.path, now / 1000, now / 1000);
      return undefined;
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
      this.files = [];
      const wasTaken = now - this.touchedAt >= LEASE_MILLIS;
      return (entry) => wasTaken && files.some((file) => covers(entry, file));
    } finally {
      this.touchedAt = now;
    }
  }

  /** Gives what is left to whoever comes next, also within this process. */
  async release(): Promise<void> {
    if (!(await stat(this.path).catch(() => undefined))) return;
    if (this.files.length > 0)
      return rename(this.path, this.path.replace(/\.[^.]+-([^.-]+)$/, '.free-0-0-$1'));
    await rm(join(this.path, TEMPORARY), { force: true });
    await rmdir(this.path);
  }

  private fileOf({ first, last }: Range): File | undefined {
    return this.files.find((file) => file.first === first && file.last === last);
  }
}
