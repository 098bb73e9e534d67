import { basename, dirname, join } from 'node:path';
import { type Task, wait } from '../util/tasks';
import { messageOf } from '../util/text';
import * as disk from './disk';
import { Entry, type Pushes } from './entry';
import { LEASE_MILLIS } from './owner';
import { decodeSpoolFile, encodeSpoolFile } from './spool-file';

const TEMPORARY = 'writing.tmp';
const FILE_NAME = /^(\d+)-(\d+)(?:\.(\d+)-([1-9]\d*)-(\d+)-([01]))?\.batch$/;

type File = Pushes & { name: string; bytes: number };

const covers = (outer: Pushes, inner: Pushes): boolean =>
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

  constructor(readonly path: string) {}

  get bytes(): number {
    return this.files.reduce((sum, file) => sum + file.bytes, 0);
  }

  holds(entry: Pushes): boolean {
    return this.fileOf(entry) !== undefined;
  }

  /** Takes in what an earlier owner left. */
  *load(warn: (message: string) => void, onFileRead: () => void): Task<Entry[]> {
    const entries: Entry[] = [];
    for (const name of yield* wait(disk.list(this.path))) {
      if (name === TEMPORARY) continue;
      try {
        const [, first, last, offset, size, cursor, arrived] = (FILE_NAME.exec(name) ?? []).map(Number);
        if (last === undefined) throw new Error('it is no spool file');
        const file = yield* wait(disk.read(join(this.path, name)));
        const { id, packed } = yield* decodeSpoolFile(file);
        const entry = new Entry({ first, last }, packed, id);
        if (size > 0) entry.progress = { offset, size, cursor, mayHaveArrived: arrived === 1 };
        entries.push(entry);
        onFileRead();
        this.files.push({ first, last, name, bytes: file.length });
      } catch (error) {
        const aside = join(dirname(this.path), `${basename(this.path)}.${name}.bad`);
        yield disk.rename(join(this.path, name), aside);
        warn(`set ${aside} aside: ${messageOf(error)}`);
      }
    }
    return entries
      .filter((entry) => !entries.some((other) => other !== entry && covers(other, entry)))
      .sort((a, b) => a.first - b.first);
  }

  /** Writes an entry in place of those that were merged into it. False if that takes more than `room` bytes. */
  *write(entry: Entry, room: number): Task<boolean> {
    const allowed = this.files.reduce((sum, file) => sum + (covers(entry, file) ? file.bytes : 0), room);
    if (!entry.packed || entry.packedBytes > allowed) return false;
    const pieces = yield* encodeSpoolFile(entry.id, entry.packed);
    const bytes = pieces.reduce((sum, piece) => sum + piece.length, 0);
    if (bytes > allowed) return false;
    if (this.files.length === 0) yield disk.makeFolder(this.path);
    const file = { first: entry.first, last: entry.last, name: nameOf(entry), bytes };
    const temporary = join(this.path, TEMPORARY);
    try {
      yield disk.write(temporary, pieces);
      yield disk.rename(temporary, join(this.path, file.name));
    } catch (error) {
      yield disk.removeFile(temporary);
      throw error;
    }
    this.files.push(file);
    yield* this.remove(entry, file);
    return true;
  }

  /** Before each request, so that whoever takes over neither repeats nor skips one. */
  *saveProgress(entry: Entry): Task<void> {
    const file = this.fileOf(entry);
    yield* this.remove(entry, file);
    const name = nameOf(entry);
    if (!file || file.name === name) return;
    yield disk.rename(join(this.path, file.name), join(this.path, name));
    file.name = name;
  }

  *remove(entry: Pushes, keep?: File): Task<void> {
    for (const file of this.files.filter((other) => other !== keep && covers(entry, other))) {
      yield disk.removeFile(join(this.path, file.name));
      this.files = this.files.filter((other) => other !== file);
    }
  }

  /**
   * Renews the lease. If the folder is gone and the lease had run out, another process has taken its
   * files: returns a test for the entries that are now that process's to send.
   */
  *touch(): Task<((entry: Pushes) => boolean) | undefined> {
    const now = Date.now();
    const { files } = this;
    try {
      if (files.length > 0) yield disk.touch(this.path);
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
  *release(): Task<void> {
    if (!(yield* wait(disk.stat(this.path)))) return;
    if (this.files.length > 0) {
      yield disk.rename(this.path, this.path.replace(/\.[^.]+-([^.-]+)$/, '.free-0-0-$1'));
      return;
    }
    yield disk.removeFile(join(this.path, TEMPORARY));
    yield disk.removeEmptyFolder(this.path);
  }

  private fileOf({ first, last }: Pushes): File | undefined {
    return this.files.find((file) => file.first === first && file.last === last);
  }
}
