import { randomUUID } from 'node:crypto';
import { Nap } from '../../delivery/time';
import { hashText, messageOf } from '../../util/text';
import type { Log } from '../log';
import type { Span } from '../windows';
import type { Shards } from './redis-client';
import { acceptInto, baselineShard, sweep } from './redis-intake';
import {
  type Baseline,
  type Lane,
  type MetricId,
  type Outcome,
  type Process,
  type Row,
  type RowId,
  SHARDS,
  type Store,
  type Stored,
  type Submission,
  type Unfolded,
} from './store';

const SWEEP_MILLIS = 1000;
const NAMES_A_FORGET = 2000;

const laneKey = ({ project, name }: MetricId): string => `${project} ${name}`;
const sizeOf = (parts: Uint8Array[]): number => parts.reduce((sum, { length }) => sum + length, 0);
const union = (lists: string[][]): string[] => [...new Set(lists.flat())].sort();

function metricOf(lane: string): MetricId {
  const space = lane.indexOf(' ');
  return { project: lane.slice(0, space), name: lane.slice(space + 1) };
}

/** The store that any number of servers share. */
export class RedisStore implements Store {
  private readonly self = randomUUID();
  private readonly nap = new Nap();
  private readonly sweeping: Promise<void>;
  private isClosed = false;

  constructor(
    private readonly shards: Shards,
    log: Log,
  ) {
    this.sweeping = this.keepSweeping(log);
  }

  accept(submission: Submission): Promise<Outcome> {
    return acceptInto(this.shards, submission);
  }

  baselines(project: string, keys: readonly string[]): Promise<Baseline[]> {
    const read = async (name: string): Promise<Baseline> => {
      const key = this.shards.key(baselineShard(project), `baseline:${project} ${name}`);
      const [version, bytes] = await this.shards.redis.hmgetBuffer(key, 'version', 'bytes');
      return { version: Number(String(version ?? 0)), bytes: bytes ?? undefined };
    };
    return Promise.all(keys.map(read));
  }

  /** Each shard is read at one instant, which is enough: folding moves nothing between shards. */
  async read(metric: MetricId, spans: Span[], maxBytes: number): Promise<Stored | undefined> {
    const values = [
      laneKey(metric),
      maxBytes / 4,
      ...spans.flatMap(({ resolution, from, to }) => [resolution, from, to]),
    ];
    const found = await this.shards.each((shard) =>
      this.shards.run<[Buffer[], Buffer[]] | null>('read', shard, values),
    );
    const [rows, pieces] = [0, 1].map((part) => found.flatMap((ofShard) => ofShard?.[part] ?? []));
    return found.includes(null) || sizeOf(rows) + sizeOf(pieces) > maxBytes ? undefined : { rows, pieces };
  }

  async projects(): Promise<string[]> {
    return union(
      await this.shards.each((shard) => this.shards.redis.smembers(this.shards.key(shard, 'projects'))),
    );
  }

  async names(project: string, since: number): Promise<string[]> {
    const { shards } = this;
    return union(
      await shards.each((shard) =>
        shards.redis.zrangebyscore(shards.key(shard, `names:${project}`), since, '+inf'),
      ),
    );
  }

  async processes(project: string, since: number): Promise<Process[]> {
    const found = await this.shards.each((shard) =>
      this.shards.run<Buffer[][]>('processes', shard, [project, since]),
    );
    const rows = found
      .flat()
      .map((row) => row.map(String))
      .sort((a, b) => Number(a[1]) - Number(b[1]));
    return Array.from(new Map(rows.map((row) => [row[0], row])).values(), ([key, lastSeen, startedAt]) => {
      const [name, host, instance] = JSON.parse(key);
      return { name, host, instance, startedAt: Number(startedAt), lastSeen: Number(lastSeen) };
    });
  }

  async lease(job: string, millis: number): Promise<boolean> {
    return (
      (await this.shards.run('lease', hashText(job) % SHARDS, [job, this.self, Math.ceil(millis)])) === 1
    );
  }

  async lanes(shard: number): Promise<(Lane & { pieces: number; bytes: number })[]> {
    const found = await this.shards.run<[Buffer, Buffer, number][]>('lanes', shard, []);
    return found.map(([lane, bytes, pieces]) => ({
      ...metricOf(String(lane)),
      shard,
      pieces,
      bytes: Number(String(bytes)),
    }));
  }

  async unfolded(lane: Lane, count: number): Promise<Unfolded> {
    const [mark, pieces] = await this.shards.run<[number, Buffer[]]>('unfolded', lane.shard, [
      laneKey(lane),
      count,
    ]);
    return { pieces, mark };
  }

  async row(lane: Lane, { resolution, start, due }: RowId): Promise<Uint8Array | undefined> {
    const key = this.shards.key(lane.shard, `rows:${resolution}:${laneKey(lane)}`);
    return (await this.shards.redis.hgetBuffer(key, `${start} ${due}`)) ?? undefined;
  }

  async fold(lane: Lane, { pieces, mark }: Unfolded, rows: Row[], sealed: number): Promise<boolean> {
    if (pieces.length === 0) return false;
    const written = rows.flatMap(({ resolution, start, due, bytes }) => [resolution, start, due, bytes]);
    return (
      (await this.shards.run('fold', lane.shard, [
        laneKey(lane),
        mark,
        pieces.length,
        sizeOf(pieces),
        sealed,
        ...written,
      ])) === 1
    );
  }

  async sealed(shard: number): Promise<number> {
    return Number(await this.shards.redis.get(this.shards.key(shard, 'sealed')));
  }

  async seal(shard: number, time: number): Promise<void> {
    await this.shards.run('seal', shard, [time]);
  }

  async dueMetrics(resolution: number, due: number): Promise<MetricId[]> {
    const { shards } = this;
    return union(
      await shards.each((shard) => shards.redis.hkeys(shards.key(shard, `due:${resolution}:${due}`))),
    ).map(metricOf);
  }

  async dueRows(metric: MetricId, resolution: number, due: number): Promise<Uint8Array[]> {
    return (
      await this.shards.each((shard) =>
        this.shards.run<Buffer[]>('dueRows', shard, [laneKey(metric), resolution, due]),
      )
    ).flat();
  }

  async note(key: string): Promise<string | undefined> {
    return (await this.shards.redis.hget(this.shards.key(0, 'notes'), key)) ?? undefined;
  }

  async setNote(key: string, text: string): Promise<void> {
    await this.shards.redis.hset(this.shards.key(0, 'notes'), key, text);
  }

  async expire(before: Map<number, number>, idle: { names: number; processes: number }): Promise<void> {
    const { shards } = this;
    await shards.each(async (shard) => {
      for (const [resolution, time] of before)
        while (await shards.run('expireRows', shard, [resolution, time]));
    });
    for (const project of await this.projects()) {
      // A name goes from all shards or from none, or else its running total would drop.
      const live = new Set(await this.names(project, idle.names));
      const silent = (await this.names(project, 0))
        .filter((name) => !live.has(name))
        .slice(0, NAMES_A_FORGET);
      await shards.each((shard) =>
        shards.run('forget', shard, [project, idle.names, idle.processes, ...silent]),
      );
    }
  }

  async check(): Promise<void> {
    await this.shards.each((shard) => this.sealed(shard));
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.nap.wake();
    await this.sweeping;
    this.shards.redis.disconnect();
  }

  private async keepSweeping(log: Log): Promise<void> {
    while (!this.isClosed) {
      try {
        if (await this.lease('sweep', 2 * SWEEP_MILLIS)) await sweep(this.shards);
      } catch (error) {
        log.problem('error', 'redis', `Redis: ${messageOf(error)}`);
      }
      if (!this.isClosed) await this.nap.take(SWEEP_MILLIS);
    }
  }
}
