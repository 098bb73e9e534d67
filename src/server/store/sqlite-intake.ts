import { Sorter } from './pieces';
import type { Group, GroupCommit } from './sqlite-commits';
import type { Sqlite } from './sqlite-driver';
import { columnOf } from './sqlite-lanes';
import type { MetricIds } from './sqlite-metrics';
import { type Outcome, processKey, type Submission } from './store';

/** What the requests of one commit share. */
interface Shared {
  /** The request ids and the baselines that they will write. */
  claims: Set<string>;
  sorter: Sorter;
}

/** Applies each request whole and once. */
export class SqliteIntake {
  private readonly shared = new WeakMap<Group, Shared>();

  constructor(
    private readonly db: Sqlite,
    private readonly commits: GroupCommit,
    private readonly ids: MetricIds,
  ) {}

  /** The points are merged into the group at once, so that most are garbage before the commit. */
  accept(submission: Submission): Promise<Outcome> {
    this.commits.check();
    const group = this.commits.open();
    const { claims, sorter } = this.shared.get(group) ?? this.share(group);
    const outcome = this.judge(submission, claims);
    if (outcome === 'applied') {
      const { points: _, ...rest } = submission;
      sorter.add(submission);
      group.writes.push(this.remember.bind(this, rest));
    }
    return group.committed.then(() => outcome);
  }

  private share(group: Group): Shared {
    const shared: Shared = { claims: new Set(), sorter: new Sorter() };
    this.shared.set(group, shared);
    group.hasRequests = true;
    group.writes.push(() => {
      const sql = 'INSERT INTO pieces (metric, shard, size, bytes) VALUES (?, ?, ?, ?)';
      for (const piece of shared.sorter.pieces())
        this.db.run(sql, this.ids.hear(piece), columnOf(piece), piece.bytes.length, piece.bytes);
    });
    return shared;
  }

  /** Against what is stored, and against what the requests before it in its group have claimed. */
  private judge({ project, id, processes, baselines = new Map() }: Submission, claims: Set<string>): Outcome {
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
    }
    if (id !== undefined) claims.add(`request ${project} ${id}`);
    for (const resource of baselines.keys()) claims.add(`baseline ${project} ${resource}`);
    return 'applied';
  }

  private remember({ project, id, processes, baselines = new Map() }: Omit<Submission, 'points'>): void {
    const { db } = this;
    const now = Date.now();
    if (id !== undefined) db.run('INSERT INTO requests VALUES (?, ?, ?)', project, id, now);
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
