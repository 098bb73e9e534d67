import { setImmediate as nextTurn } from 'node:timers/promises';
import type { FolderLock } from './folder-lock';
import type { Sqlite } from './sqlite-driver';

const MAX_GATHER_MILLIS = 100;

/** The writes that will share the next commit. */
export interface Group {
  writes: (() => void)[];
  committed: Promise<void>;
}

/** Writes share a transaction and one fsync for as long as each turn of the event loop brings more. */
export class GroupCommit {
  private group: Group | undefined;

  constructor(
    private readonly db: Sqlite,
    private readonly lock: FolderLock | undefined,
    private readonly onRollback: () => void,
  ) {}

  open(): Group {
    if (!this.group) {
      const writes: Group['writes'] = [];
      this.group = { writes, committed: this.gather(writes).then(() => this.commit(writes)) };
    }
    return this.group;
  }

  async write<Result>(work: () => Result): Promise<Result> {
    const group = this.open();
    let result: Result | undefined;
    group.writes.push(() => {
      result = work();
    });
    await group.committed;
    return result as Result;
  }

  /** Waits for the open group, whatever becomes of it. */
  async settled(): Promise<void> {
    await this.group?.committed.catch(() => {});
  }

  private async gather(writes: Group['writes']): Promise<void> {
    const deadline = performance.now() + MAX_GATHER_MILLIS;
    for (let seen = -1; seen < writes.length && performance.now() < deadline; await nextTurn()) {
      seen = writes.length;
    }
  }

  private commit(writes: Group['writes']): void {
    this.group = undefined;
    try {
      this.lock?.check();
      this.db.transaction(() => {
        for (const write of writes) write();
      });
    } catch (error) {
      this.onRollback();
      throw error;
    }
  }
}
