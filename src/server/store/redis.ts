import { randomUUID } from 'node:crypto';
import { Nap } from '../../delivery/time';
import { encodeMsgpack } from '../../encoding/msgpack';
import { chunks, inSlices } from '../../util/slices';
import { inTurns, sortedInSteps } from '../../util/steps';
import { hashText, messageOf } from '../../util/text';
import type { Log } from '../log';
import { STORED_RESOLUTIONS } from '../windows';
import { Fullness, StoreFull } from './fullness';
import type { Shards } from './redis-client';
import { expireIn } from './redis-expiry';
import { acceptInto, baselineShard, type OnDamage, sweep } from './redis-intake';
import { dueIndex, laneName, laneOf, rowKeys } from './redis-keys';
import { infoOfMasters } from './redis-nodes';
import { RedisRoom } from './redis-room';
import { hasOldServer, OLD_SERVER_RUNS, SWEEP_JOB } from './redis-upgrade';
import {
  type Backlog,
  type Baseline,
  type Expiry,
  type Lane,
  MAX_SET_ASIDE,
  type MetricId,
  type Outcome,
  type Process,
  type Row,
  type RowId,
  SHARDS,
  type Store,
  type Stored,
  type Submission,
  TIERS,
  type Unfolded,
  type Usage,
  type Wanted,
} from './store';

const SWEEP_MILLIS = 1000;
const COMMANDS_AT_ONCE = 500;
const NAMES_A_FORGET = 2000;

const nameOf = (lane: Lane): string => laneName(lane, lane.tier);
const sizeOf = (parts: Uint8Array[]): number => parts.reduce((sum, { length }) => sum + length, 0);
async function union(lists: string[][]): Promise<string[]> {
  const all = new Set<string>();
  for (const list of lists) await inSlices(list, (text) => all.add(text));
  return inTurns(sortedInSteps(all));
}

/** The store that any number of servers share. */
export class RedisStore implements Store {
  private readonly self = randomUUID();
  private readonly nap = new Nap();
  private readonly room: RedisRoom;
  private readonly sweeping: Promise<void>;
  private isClosed = false;

  constructor(
    private readonly shards: Shards,
    private readonly log: Log,
  ) {
    this.room = new RedisRoom(shards, new Fullness(log));
    this.sweeping = this.keepSweeping();
  }

  accept(submission: Submission): Promise<Outcome> {
    return this.room.admit(() => acceptInto(this.shards, submission, this.setRequestAside));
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
  async read(metric: MetricId, { tiers, spans, shard, maxBytes }: Wanted): Promise<Stored | undefined> {
    const lanes = tiers.map((tier) => laneName(metric, tier));
    const keys = [
      'lanes',
      ...lanes.map((lane) => `pieces:${lane}`),
      ...lanes.flatMap((lane) => spans.flatMap(({ resolution }) => rowKeys(lane, resolution).reverse())),
    ];
    const ranges = lanes.flatMap(() => spans.map(({ from, to }) => [String(from), `(${to}`]));
    const isAll = shard === undefined;
    const room = Math.min(isAll ? maxBytes / 4 : maxBytes, Number.MAX_SAFE_INTEGER);
    const read = (each: number): Promise<[Buffer[], Buffer[][]] | null> =>
      this.shards.run('read', each, keys, [
        room,
        Number(isAll),
        JSON.stringify(lanes),
        JSON.stringify(ranges),
      ]);
    const found = isAll ? await this.shards.each(read) : [await read(shard)];
    if (found.includes(null)) return undefined;
    return {
      rows: found.flatMap((each) => each?.[0] ?? []),
      pieces: found.flatMap((each) => each?.[1].flat() ?? []),
    };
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

  async unlist(metric: MetricId): Promise<void> {
    const { shards } = this;
    const contents = TIERS.map((tier) => laneName(metric, tier)).flatMap((lane) => [
      `pieces:${lane}`,
      ...STORED_RESOLUTIONS.flatMap((resolution) => rowKeys(lane, resolution)),
    ]);
    const keys = [`names:${metric.project}`, ...contents];
    await shards.each((shard) => shards.run('unlist', shard, keys, [metric.name]));
  }

  async processes(project: string, since: number): Promise<Process[]> {
    const found = await this.shards.each((shard) =>
      this.shards.run<Buffer[][]>('processes', shard, [`heard:${project}`, `started:${project}`], [since]),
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
      (await this.shards.run(
        'lease',
        hashText(job) % SHARDS,
        [`lease:${job}`],
        [this.self, Math.ceil(millis)],
      )) === 1
    );
  }

  async lanes(shard: number): Promise<Backlog[]> {
    const { shards } = this;
    const sizes = await shards.redis.hgetall(shards.key(shard, 'lanes'));
    const backlogOf = async (lane: string): Promise<Backlog> => ({
      ...laneOf(lane, shard),
      bytes: Number(sizes[lane]),
      pieces: await shards.redis.llen(shards.key(shard, `pieces:${lane}`)),
    });
    const backlogs: Backlog[] = [];
    for (const some of chunks(Object.keys(sizes), COMMANDS_AT_ONCE))
      backlogs.push(...(await Promise.all(some.map(backlogOf))));
    return backlogs;
  }

  async unfolded(lane: Lane, count: number): Promise<Unfolded> {
    const keys = ['folds', `pieces:${nameOf(lane)}`];
    const [mark, pieces] = await this.shards.run<[number, Buffer[]]>('unfolded', lane.shard, keys, [
      nameOf(lane),
      count,
    ]);
    return { pieces, mark };
  }

  async row(lane: Lane, { resolution, start, due }: RowId): Promise<Uint8Array | undefined> {
    const [rows] = rowKeys(nameOf(lane), resolution);
    return (
      (await this.shards.redis.hgetBuffer(this.shards.key(lane.shard, rows), `${start} ${due}`)) ?? undefined
    );
  }

  async rowIds(lane: Lane): Promise<RowId[]> {
    const ids = STORED_RESOLUTIONS.map(async (resolution) => {
      const [rows] = rowKeys(nameOf(lane), resolution);
      const fields = await this.shards.redis.hkeys(this.shards.key(lane.shard, rows));
      return fields
        .map((field) => field.split(' ').map(Number))
        .map(([start, due]) => ({ resolution, start, due }));
    });
    return (await Promise.all(ids)).flat();
  }

  async fold(lane: Lane, { pieces, mark }: Unfolded, rows: Row[], seal: number): Promise<boolean> {
    const name = nameOf(lane);
    const keysOf = ({ resolution, due }: Row): string[] => {
      const index = dueIndex(resolution, lane.tier);
      return [...rowKeys(name, resolution), `due:${index}:${due}`, `dues:${index}`];
    };
    // Removals come last, since one may empty a key.
    const inOrder = rows.toSorted((a, b) => Math.sign(b.bytes.length) - Math.sign(a.bytes.length));
    const keys = ['folds', 'sealed', `pieces:${name}`, 'lanes', ...inOrder.flatMap(keysOf)];
    const written = inOrder.flatMap(({ start, due, bytes }) => [start, due, bytes]);
    return (
      (await this.shards.run('fold', lane.shard, keys, [
        name,
        mark,
        pieces.length,
        sizeOf(pieces),
        seal,
        ...written,
      ])) === 1
    );
  }

  async sealed(shard: number): Promise<number> {
    return Number(await this.shards.redis.get(this.shards.key(shard, 'sealed')));
  }

  async seal(shard: number, from: number, to: number): Promise<boolean> {
    return (await this.shards.run('seal', shard, ['sealed'], [from, to])) === 1;
  }

  async dues(resolution: number, from: number): Promise<number[]> {
    const { shards } = this;
    const found = await shards.each((shard) =>
      shards.redis.zrangebyscore(shards.key(shard, `dues:${resolution}`), from, '+inf'),
    );
    return (await union(found)).map(Number).sort((a, b) => a - b);
  }

  async dueMetrics(resolution: number, due: number): Promise<MetricId[]> {
    const { shards } = this;
    const lanes = await shards.each((shard) =>
      shards.redis.hkeys(shards.key(shard, `due:${resolution}:${due}`)),
    );
    const metrics = new Map<string, MetricId>();
    await inSlices(lanes.flat(), (lane) => {
      const { project, name } = laneOf(lane, 0);
      metrics.set(`${project} ${name}`, { project, name });
    });
    return [...metrics.values()];
  }

  async dueRows(metric: MetricId, resolution: number, due: number): Promise<Uint8Array[]> {
    const lanes = [laneName(metric, 'plain'), laneName(metric, 'merged')];
    const keys = [`due:${resolution}:${due}`, ...lanes.map((lane) => rowKeys(lane, resolution)[0])];
    return (
      await this.shards.each((shard) => this.shards.run<Buffer[]>('dueRows', shard, keys, [due, ...lanes]))
    ).flat();
  }

  async note(key: string): Promise<string | undefined> {
    return (await this.shards.redis.hget(this.shards.key(0, 'notes'), key)) ?? undefined;
  }

  async setNote(key: string, text: string): Promise<void> {
    await this.shards.run('setNote', 0, ['notes'], [key, text]);
  }

  async setAside(id: string, metric: MetricId, bytes: Uint8Array): Promise<void> {
    const copy = encodeMsgpack({ ...metric, bytes: bytes.length <= MAX_SET_ASIDE.bytesEach ? bytes : null });
    await this.shards.run(
      'setAside',
      0,
      ['damaged-at', 'damaged'],
      [id, Date.now(), MAX_SET_ASIDE.count, copy],
    );
  }

  async usage(): Promise<Usage> {
    const { redis } = this.shards;
    const nodes = await infoOfMasters(redis, 'memory');
    const bytes = nodes.reduce((sum, node) => sum + Number(node.used_memory ?? 0), 0);
    return { bytes, setAside: await redis.zcard(this.shards.key(0, 'damaged-at')) };
  }

  async expire(expiry: Expiry): Promise<void> {
    const silentNames = new Map<string, string[]>();
    for (const project of await this.projects()) {
      // A name goes from all shards or from none, or else its running total would drop.
      const live = new Set(await this.names(project, expiry.names));
      silentNames.set(
        project,
        (await this.names(project, 0)).filter((name) => !live.has(name)).slice(0, NAMES_A_FORGET),
      );
    }
    await expireIn(this.shards, expiry, silentNames);
  }

  check(): Promise<void> {
    return this.room.check();
  }

  async close(): Promise<void> {
    this.isClosed = true;
    this.nap.wake();
    await this.sweeping;
    this.shards.redis.disconnect();
  }

  private readonly setRequestAside: OnDamage = (request, payload, cause) => {
    const [project] = request.split(' ');
    const message = `a staged request cannot be read, and is set aside: ${cause}`;
    this.log.problem('error', `damage ${project}`, message, { project, id: request });
    return this.setAside(request, { project, name: '' }, payload);
  };

  private async keepSweeping(): Promise<void> {
    const report = (error: unknown): void => {
      if (!(error instanceof StoreFull)) this.log.problem('error', 'redis', `Redis: ${messageOf(error)}`);
    };
    while (!this.isClosed) {
      await this.room.watch().catch(report);
      await this.sweepIfOurs().catch(report);
      if (!this.isClosed) await this.nap.take(SWEEP_MILLIS);
    }
  }

  private async sweepIfOurs(): Promise<void> {
    if (await hasOldServer(this.shards)) this.log.problem('error', 'upgrade', `Redis: ${OLD_SERVER_RUNS}`);
    if (await this.lease(SWEEP_JOB, 2 * SWEEP_MILLIS)) await sweep(this.shards, this.setRequestAside);
  }
}
