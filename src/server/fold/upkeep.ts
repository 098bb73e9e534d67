import { Nap } from '../../delivery/time';
import { messageOf } from '../../util/text';
import type { SteadyClock } from '../clock';
import type { Log } from '../log';
import { StoreFull } from '../store/fullness';
import { type Backlog, SHARDS, type Store, sealsOf } from '../store/store';
import { expiredBefore, MINUTE, type Retention } from '../windows';
import { metricBeingDeleted } from './delete';
import type { Folder } from './fold';
import { closedAt, epochOf, isAfter, nextSeal } from './seal';

const MIN_PAUSE_MILLIS = 1000;
const MAX_PAUSE_MILLIS = 30_000;
/** Lanes are folded together up to these sizes, so that they share a commit and memory stays bounded. */
const LANES_AT_ONCE = 64;
const BYTES_AT_ONCE = 1024 * 1024;
/** A lane gets this much of a pass. What is left of it is late, and holds up no other's windows. */
const BYTES_A_TURN = 64 * 1024 * 1024;
/** While the store refuses writes, expiring is what may make room. */
const URGENT_EXPIRY_MILLIS = 5000;

export interface UpkeepParts {
  store: Store;
  folder: Folder;
  clock: SteadyClock;
  log: Log;
}

/** Folds, seals and expires in the background, using about a tenth of the time while there is little to do. */
export class Upkeep {
  passes = 0;
  busyMillis = 0;
  /** Jobs and lanes that have failed, and are tried again. */
  failures = 0;
  /** When the last pass began in which nothing failed, by `performance.now()`. All before that is folded. */
  private caughtUpAt = performance.now();
  private readonly startedAt = Date.now();
  private lastPassMillis = 0;
  private isStopped = false;
  /** By the steady clock, and by `performance.now()`. */
  private lastExpiry = { time: 0, at: -Infinity };
  private readonly nap = new Nap();
  private readonly running: Promise<void>;

  constructor(
    private readonly parts: UpkeepParts,
    private readonly retention: Retention,
    private readonly hostRetention: Retention,
  ) {
    this.running = this.run();
  }

  /** How old the oldest data may be that is not folded yet. */
  get lagMillis(): number {
    return performance.now() - this.caughtUpAt;
  }

  async stop(): Promise<void> {
    this.isStopped = true;
    this.nap.wake();
    await this.running;
  }

  private async run(): Promise<void> {
    while (!this.isStopped) {
      const [began, cpu, failures] = [performance.now(), process.cpuUsage(), this.failures];
      // Each job is tried even if the one before it failed: expiring is what frees a full disk.
      await this.attempt('expire', () => this.expire());
      await this.attempt('fold', () => this.foldAll());
      if (this.failures === failures) this.caughtUpAt = began;
      const { user, system } = process.cpuUsage(cpu);
      const tookMillis = performance.now() - began;
      // Time that went to waiting, for a store or for a busy machine's cores, is no reason to pause longer.
      this.lastPassMillis = Math.min(tookMillis, (user + system) / 1000);
      this.busyMillis += tookMillis;
      this.passes++;
      if (!this.isStopped) await this.nap.take(this.pauseMillis());
    }
  }

  private pauseMillis(): number {
    return Math.min(Math.max(this.lastPassMillis * 9, MIN_PAUSE_MILLIS), MAX_PAUSE_MILLIS);
  }

  /** Gives undefined if the work failed. */
  private async attempt<T>(job: string, work: () => Promise<T>, fields?: object): Promise<T | undefined> {
    try {
      return await work();
    } catch (error) {
      this.failures++;
      const message = `upkeep failed, and will be tried again: ${messageOf(error)}`;
      this.parts.log.problem('error', 'upkeep', message, { job, ...fields });
      return undefined;
    }
  }

  private async foldAll(): Promise<void> {
    const { store } = this.parts;
    // Servers that share a store start at different shards, and so share the work.
    const first = Math.floor(Math.random() * SHARDS);
    // Taken before any lane is listed, so that all which has come by now is folded before it is sealed.
    const seals = await sealsOf(store);
    const next = nextSeal(seals, Date.now());
    if (epochOf(next) > Math.max(...seals.map(epochOf)))
      this.parts.log.problem('warn', 'clock', 'the clock has gone back, and closed windows take data again');
    for (let step = 0; step < SHARDS && !this.isStopped; step++) {
      const shard = (first + step) % SHARDS;
      await this.attempt(`fold ${shard}`, async () => {
        if (await store.lease(`fold ${shard}`, this.pauseMillis())) await this.foldShard(shard, next);
      });
    }
  }

  private async foldShard(shard: number, next: number): Promise<void> {
    const { store, folder } = this.parts;
    let seal = await store.sealed(shard);
    // In a new store, what comes for a time before this server's start is late too, however long its first pass took.
    const opening = seal === 0 ? Math.min(next, closedAt(this.startedAt) + epochOf(next)) : next;
    // After the clock has gone back, what comes now is not late.
    const needsOpening = seal === 0 || epochOf(next) > epochOf(seal);
    if (needsOpening && (await store.seal(shard, seal, opening))) seal = opening;
    const backlogs = await store.lanes(shard);
    const isDeleting = backlogs.length > 0 ? await metricBeingDeleted(store) : () => false;
    // A lane that fails by itself holds up no other. But a lack of room would leave out much of every window.
    let lacksRoom = false;
    const noteLackOfRoom = (error: unknown): never => {
      lacksRoom ||= error instanceof StoreFull;
      throw error;
    };
    for (const group of inGroups(backlogs.filter((lane) => !isDeleting(lane)))) {
      const foldLane = (lane: Backlog): Promise<boolean | undefined> =>
        this.attempt(`fold ${shard}`, () => folder.fold(lane, seal, BYTES_A_TURN).catch(noteLackOfRoom), {
          project: lane.project,
          metric: lane.name,
        });
      // Another server is at work on this shard, and will seal it.
      if ((await Promise.all(group.map(foldLane))).includes(false)) return;
    }
    if (!lacksRoom && isAfter(next, seal)) await store.seal(shard, seal, next);
  }

  private async expire(): Promise<void> {
    const { store, clock } = this.parts;
    const now = clock.now();
    const isDue = Math.abs(now - this.lastExpiry.time) >= MINUTE;
    if (!isDue && performance.now() - this.lastExpiry.at < URGENT_EXPIRY_MILLIS) return;
    const isRefusing = await store.check().then(
      () => false,
      () => true,
    );
    this.lastExpiry.at = performance.now();
    // A lease is a write too. Without one, two servers at worst expire the same rows.
    if (!isRefusing && !(isDue && (await store.lease('expire', MINUTE)))) return;
    await store.expire({
      rows: expiredBefore(this.retention, now),
      hostRows: expiredBefore(this.hostRetention, now),
      names: now - this.retention['1h'],
      processes: now - this.retention['5m'],
      now,
    });
    this.lastExpiry.time = now;
  }
}

function* inGroups(backlogs: Backlog[]): Generator<Backlog[]> {
  let group: Backlog[] = [];
  let bytes = 0;
  for (const backlog of backlogs) {
    group.push(backlog);
    bytes += backlog.bytes;
    if (group.length < LANES_AT_ONCE && bytes < BYTES_AT_ONCE) continue;
    yield group;
    [group, bytes] = [[], 0];
  }
  if (group.length > 0) yield group;
}
