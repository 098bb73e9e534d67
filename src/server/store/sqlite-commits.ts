import { setImmediate as nextTurn } from 'node:timers/promises';
import type { FolderLock } from './folder-lock';
import { type Fullness, StoreFull } from './fullness';
import type { Sqlite } from './sqlite-driver';
import type { Room } from './sqlite-room';

/** CPU time bounds how large a commit gets. A throttled server needs longer for as much, and can least afford more commits. */
const MAX_GATHER = { cpuMillis: 100, millis: 1000 };
/** A full store is tried again this often. */
const PROBE_MILLIS = 1000;
/** A margin is a sixteenth of the data, within these bounds. */
const MARGIN_BYTES = { min: 32 * 1024, max: 2 * 1024 * 1024 };

/** How many margins must be free after a write. */
const MARGINS = {
  upkeep: 0,
  /** Requests leave room for folding them. */
  requests: 1,
  /** So that a store at its limit does not open and shut with each request. */
  recovery: 2,
};

/** The writes that will share the next commit. Each may be run again after a rollback. */
export interface Group {
  writes: (() => void)[];
  hasRequests: boolean;
  committed: Promise<void>;
}

export interface Database {
  db: Sqlite;
  room: Room;
  lock?: FolderLock;
}

/** Writes share a transaction and one fsync for as long as each turn of the event loop brings more. */
export class GroupCommit {
  private group: Group | undefined;
  /** True until a probe has shown that writes are taken. */
  private isInDoubt = true;
  private peakBytes = 0;

  constructor(
    private readonly database: Database,
    private readonly fullness: Fullness,
    private readonly onRollback: () => void,
  ) {}

  open(): Group {
    if (!this.group) {
      const writes: Group['writes'] = [];
      const group: Group = {
        writes,
        hasRequests: false,
        committed: this.gather(writes).then(() => this.commit(group)),
      };
      this.group = group;
      // Whoever opened it may fail before waiting for it, as a request does that outlasts the store.
      this.group.committed.catch(() => {});
    }
    return this.group;
  }

  /** If the work fails, the rest of its group is committed without it. */
  async write<Result>(work: () => Result): Promise<Result> {
    const { db, room } = this.database;
    const group = this.open();
    let outcome = {} as { result: Result } | { error: unknown };
    group.writes.push(() => {
      outcome = db.savepoint(() => {
        const result = work();
        this.claim(MARGINS.upkeep);
        return result;
      });
    });
    await group.committed;
    if ('error' in outcome) throw room.refusalFor(outcome.error) ?? outcome.error;
    return outcome.result;
  }

  /** A transaction of its own, at once. What frees room must not fail with what needs it. */
  writeAlone(work: () => void): void {
    this.transact(work, MARGINS.upkeep);
  }

  /** Throws while requests cannot be stored. It costs nothing unless a commit has failed. */
  check(): void {
    const { fullness } = this;
    if (!this.isInDoubt) return;
    if (fullness.refusal && fullness.millisSinceRefusal < PROBE_MILLIS) throw fullness.refusal;
    this.noteFailure(() => this.transact(() => this.database.db.touch(), MARGINS.recovery));
    this.isInDoubt = false;
    fullness.end();
  }

  /** The most bytes that were in use after any request since the last call. */
  takePeak(): number {
    const { peakBytes } = this;
    this.peakBytes = 0;
    return peakBytes;
  }

  /** Waits for the open group, whatever becomes of it. */
  async settled(): Promise<void> {
    await this.group?.committed.catch(() => {});
  }

  private async gather(writes: Group['writes']): Promise<void> {
    const [began, cpu] = [performance.now(), process.cpuUsage()];
    const hasTime = (): boolean => {
      const { user, system } = process.cpuUsage(cpu);
      return (user + system) / 1000 < MAX_GATHER.cpuMillis && performance.now() - began < MAX_GATHER.millis;
    };
    for (let seen = -1; seen < writes.length && hasTime(); await nextTurn()) seen = writes.length;
  }

  private commit({ writes, hasRequests }: Group): void {
    this.group = undefined;
    const writeAll = (): void => {
      for (const write of writes) write();
    };
    this.noteFailure(() => this.transact(writeAll, hasRequests ? MARGINS.requests : MARGINS.upkeep));
  }

  private noteFailure(write: () => void): void {
    try {
      write();
    } catch (error) {
      this.isInDoubt = true;
      if (error instanceof StoreFull) this.fullness.begin(error);
      throw error;
    }
  }

  /** Where room is lacking, it may be the log that has taken it. So that is emptied, for a second try. */
  private transact(work: () => void, margins: number, isSecondTry = false): void {
    const { db, room, lock } = this.database;
    try {
      lock?.check();
      room.beforeTransaction();
      if (isSecondTry) room.compact();
      db.transaction(() => {
        work();
        this.claim(margins);
      });
    } catch (error) {
      this.onRollback();
      const refusal = room.refusalFor(error);
      if (!refusal || isSecondTry) throw refusal ?? error;
      this.transact(work, margins, true);
    }
  }

  private claim(margins: number): void {
    const { bytes, freeBytes } = this.database.db.size();
    const used = bytes - freeBytes;
    if (margins === MARGINS.requests) this.peakBytes = Math.max(this.peakBytes, used);
    const margin = Math.min(Math.max(Math.ceil(used / 16), MARGIN_BYTES.min), MARGIN_BYTES.max);
    this.database.room.claim(Math.max(bytes, used + margins * margin));
  }
}
