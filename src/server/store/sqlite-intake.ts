import { atOnce, inTurns, type Steps } from '../../util/steps';
import { Sorter } from './pieces';
import type { Group, GroupCommit } from './sqlite-commits';
import type { Sqlite } from './sqlite-driver';
import { columnOf } from './sqlite-lanes';
import type { MetricIds } from './sqlite-metrics';
import { isLarge, type OnDamage, type Part, Staging } from './sqlite-staging';
import { type Outcome, type Piece, processKey, type Submission } from './store';

/** What the requests of one commit share. */
interface Shared {
  /** The request ids and the baselines that they will write. */
  claims: Set<string>;
  sorter: Sorter;
}

/** Work on the staging area. Requests that it `holdsUp` wait until it has `ended`. */
interface Turn {
  holdsUp(submission: Submission): boolean;
  ended: Promise<unknown>;
}

/** Applies each request whole and once. */
export class SqliteIntake {
  private readonly shared = new WeakMap<Group, Shared>();
  private readonly staging: Staging;
  private turn: Turn | undefined;
  /** Whether a crash or a failure may have left parts staged. No request can be judged until they are gone. */
  private hasLeftovers: boolean;

  constructor(
    private readonly db: Sqlite,
    private readonly commits: GroupCommit,
    private readonly ids: MetricIds,
    onDamage: OnDamage,
  ) {
    this.staging = new Staging(db, commits, (part) => this.apply(part), onDamage);
    this.hasLeftovers = !this.staging.isEmpty;
  }

  accept(submission: Submission): Promise<Outcome> {
    this.commits.check();
    const again = (): Promise<Outcome> => this.accept(submission);
    if (this.turn?.holdsUp(submission)) return this.turn.ended.then(again);
    if (this.hasLeftovers) return this.clearLeftovers().then(again);
    if (!isLarge(submission)) return this.acceptInGroup(submission);
    const holdsUp = (other: Submission): boolean => isLarge(other) || areRivals(submission, other);
    return this.inTurn(holdsUp, () => this.acceptInParts(submission));
  }

  async clearLeftovers(): Promise<void> {
    if (!this.hasLeftovers) return;
    await (this.turn?.ended ??
      this.inTurn(
        () => true,
        () => this.clearStaging(),
      ));
  }

  /** Waits for the work on the staging area, whatever becomes of it. */
  async settled(): Promise<void> {
    await this.turn?.ended;
  }

  private inTurn<Result>(holdsUp: Turn['holdsUp'], work: () => Promise<Result>): Promise<Result> {
    const result = work().finally(() => {
      this.turn = undefined;
    });
    this.turn = { holdsUp, ended: result.catch(() => {}) };
    return result;
  }

  private async acceptInParts(submission: Submission): Promise<Outcome> {
    // Its rivals wait from now on, but the open group may have one.
    await this.commits.settled();
    const outcome = await inTurns(this.judge(submission, new Set()));
    if (outcome !== 'applied') return outcome;
    const encoded = await inTurns(Sorter.encoded(submission));
    try {
      await this.staging.stage(encoded, () => this.rememberId(encoded));
    } catch (error) {
      await this.clearStaging();
      throw error;
    }
    // It is accepted and durable. If the rest must wait for room, a refusal would only have it sent twice.
    await this.clearStaging().catch(() => {});
    return outcome;
  }

  private async clearStaging(): Promise<void> {
    try {
      await this.staging.clear();
      this.hasLeftovers = false;
    } catch (error) {
      this.hasLeftovers = true;
      throw error;
    }
  }

  /** The points are merged into the group at once, so that most are garbage before the commit. */
  private acceptInGroup(submission: Submission): Promise<Outcome> {
    const group = this.commits.open();
    const { claims, sorter } = this.shared.get(group) ?? this.share(group);
    const outcome = atOnce(this.judge(submission, claims));
    if (outcome === 'applied') {
      const { project, id, processes, baselines = [] } = submission;
      const part = { project, id, processes, baselines: [...baselines], pieces: [] };
      if (id !== undefined) claims.add(`request ${project} ${id}`);
      for (const [resource] of baselines) claims.add(`baseline ${project} ${resource}`);
      sorter.add(submission);
      group.writes.push(this.rememberId.bind(this, part), this.apply.bind(this, part));
    }
    return group.committed.then(() => outcome);
  }

  private share(group: Group): Shared {
    const shared: Shared = { claims: new Set(), sorter: new Sorter() };
    this.shared.set(group, shared);
    group.hasRequests = true;
    group.writes.push(() => this.append(shared.sorter.pieces()));
    return shared;
  }

  /** Against what is stored, and against what the requests before it in its group have claimed. */
  private *judge(
    { project, id, processes, baselines = new Map() }: Submission,
    claims: Set<string>,
  ): Steps<Outcome> {
    if (id !== undefined) {
      const sql = `SELECT 1 FROM requests WHERE project = ? AND id = ?
        UNION ALL SELECT 1 FROM processes WHERE project = ? AND key = ? AND request = ?`;
      const key = processes.length > 0 ? processKey(processes[0]) : '';
      if (
        claims.has(`request ${project} ${id}`) ||
        this.db.all(sql, project, id, project, key, id).length > 0
      )
        return 'duplicate';
    }
    for (const [resource, { version }] of baselines) {
      const sql = 'SELECT version AS value FROM baselines WHERE project = ? AND resource = ?';
      if (
        claims.has(`baseline ${project} ${resource}`) ||
        (this.db.column(sql, project, resource)[0] ?? 0) !== version
      )
        return 'conflict';
      yield;
    }
    return 'applied';
  }

  private rememberId({ project, id }: Pick<Submission, 'project' | 'id'>): void {
    if (id !== undefined) this.db.run('INSERT INTO requests VALUES (?, ?, ?)', project, id, Date.now());
  }

  private append(pieces: readonly Piece[]): void {
    const sql = 'INSERT INTO pieces (metric, shard, size, bytes) VALUES (?, ?, ?, ?)';
    // Folding goes shard by shard. So it frees whole pages, and need not write them again for each of their pieces.
    for (const piece of pieces.toSorted((a, b) => a.shard - b.shard))
      this.db.run(sql, this.ids.hear(piece), columnOf(piece), piece.bytes.length, piece.bytes);
  }

  private apply({ project, id, pieces, processes, baselines }: Part): void {
    const { db } = this;
    const now = Date.now();
    this.append(pieces);
    for (const [resource, { version, bytes }] of baselines) {
      if (bytes.length === 0) {
        db.run('DELETE FROM baselines WHERE project = ? AND resource = ?', project, resource);
        continue;
      }
      db.run(
        'INSERT OR REPLACE INTO baselines VALUES (?, ?, ?, ?, ?)',
        project,
        resource,
        version + 1,
        now,
        bytes,
      );
    }
    for (const process of processes) {
      const sql = `INSERT INTO processes VALUES (?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
        SET startedAt = excluded.startedAt, heard = excluded.heard, request = coalesce(excluded.request, request)`;
      db.run(sql, project, processKey(process), process.startedAt, process.lastSeen, id ?? null);
    }
  }
}

/** Whether the outcome of one depends on the other. */
function areRivals(large: Submission, other: Submission): boolean {
  if (large.project !== other.project) return false;
  if (large.id !== undefined && large.id === other.id) return true;
  return [...(other.baselines?.keys() ?? [])].some((key) => large.baselines?.has(key));
}
