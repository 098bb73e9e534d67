import { randomUUID } from 'node:crypto';
import { isLevel, type PartialAggregate, seriesKey } from '../../aggregate/aggregate';
import { AggregateSet } from '../../aggregate/aggregate-set';
import { type Batch, NO_SOURCE } from '../../aggregate/batch';
import { type Consignment, Courier, type Progress } from '../../delivery/courier';
import { callSafely } from '../../delivery/log';
import { shaper } from '../../delivery/shape';
import type { Sink } from '../../delivery/sink';
import { Nap, within } from '../../delivery/time';
import { inSlices } from '../../util/slices';
import { run, type Task, wait } from '../../util/tasks';
import { messageOf } from '../../util/text';
import { GRACE_MILLIS } from '../fold/upkeep';
import type { Log } from '../log';
import { Levels } from '../read/levels';
import { unpackAll } from '../read/range';
import { type MetricId, SHARDS, type Store } from '../store/store';
import { floorTo, type Label, LOOK_BACK_MILLIS, RESOLUTIONS, type Retention } from '../windows';
import type { Naming } from './names';

const POLL_MILLIS = 1000;
const LEASE_MILLIS = 10_000;
const STOP_MILLIS = 3000;
/** A window is read and sent this many metrics at a time. */
const METRICS_A_BATCH = 500;

/** Where forwarding stands. It is stored before each request, so whoever goes on repeats and skips nothing. */
interface Cursor {
  /** Makes the ids of these requests differ from those of any other server. */
  salt: string;
  due: number;
  /** How many of the window's metrics are done. */
  metrics: number;
  progress?: Progress;
}

/**
 * Sends closed windows to one sink, in order. The store is its outbox: in an outage the cursor waits and
 * the windows stay, for as long as they are kept.
 */
export class Forwarder {
  readonly courier: Courier;
  private readonly shape: (batch: Batch) => Task<Batch>;
  private readonly nap = new Nap();
  private readonly renewal = setInterval(() => callSafely(() => this.lease()), LEASE_MILLIS / 4).unref();
  private readonly running: Promise<void>;
  private isStopping = false;

  constructor(
    readonly name: string,
    private readonly sink: Sink,
    private readonly store: Store,
    private readonly options: { naming: Naming; retention: Retention; log: Log },
  ) {
    this.courier = new Courier(sink, ({ kind, message }) => this.complain(kind, message));
    this.shape = shaper(sink, (error) => this.complain('filter', `its filter threw: ${messageOf(error)}`));
    this.running = this.run();
  }

  /** Lets a request that is on its way end, so that it is not left uncertain. */
  async stop(): Promise<void> {
    this.isStopping = true;
    clearInterval(this.renewal);
    this.nap.wake();
    if (!this.courier.failure) await within(this.running, STOP_MILLIS, () => {}, true);
    this.courier.stop();
    await within(this.running, STOP_MILLIS, () => {}, true);
    await within(
      callSafely(() => this.sink.close?.()),
      STOP_MILLIS,
      () => {},
      true,
    );
  }

  private async run(): Promise<void> {
    while (!this.isStopping) {
      let isBehind = false;
      try {
        for (const window of this.options.naming.windows)
          isBehind = (await this.forwardNext(window)) || isBehind;
      } catch (error) {
        this.complain('store', `cannot use the store: ${messageOf(error)}`);
      }
      if (!isBehind && !this.isStopping) await this.nap.take(POLL_MILLIS);
    }
  }

  /** Sends the next closed window of this length, if there is one and it is this server's turn. */
  private async forwardNext(window: Label): Promise<boolean> {
    if (this.isStopping || !(await this.lease())) return false;
    const { store } = this;
    const length = RESOLUTIONS[window];
    const key = `forward ${this.name} ${window}`;
    const sealed = Math.min(
      ...(await Promise.all(Array.from({ length: SHARDS }, (_, shard) => store.sealed(shard)))),
    );
    const noted = await store.note(key);
    const cursor: Cursor = noted
      ? JSON.parse(noted)
      : { salt: randomUUID(), due: floorTo(sealed || Date.now() - GRACE_MILLIS, length), metrics: 0 };
    if (!noted) await store.setNote(key, JSON.stringify(cursor));
    const { salt, due } = cursor;
    if (due + length > sealed) return false;

    const oldest = floorTo(Date.now() - this.options.retention[window], length);
    if (due < oldest) {
      this.complain(
        'expired',
        `${(oldest - due) / length} windows of ${window} expired before they could be sent`,
      );
      return this.save(key, { salt, due: oldest, metrics: 0 });
    }
    const metrics = (await store.dueMetrics(length, due)).sort((a, b) =>
      `${a.project} ${a.name}` < `${b.project} ${b.name}` ? -1 : 1,
    );
    for (
      let done = cursor.metrics, { progress } = cursor;
      done < metrics.length;
      done += METRICS_A_BATCH, progress = undefined
    ) {
      const aggregates = await this.read(metrics.slice(done, done + METRICS_A_BATCH), window, due);
      const batch = await run(
        this.shape({ source: { ...NO_SOURCE, instance: salt, intervalMillis: length }, aggregates }),
      );
      const consignment: Consignment = { id: `${salt} ${due} ${done}`, batch, progress };
      const save = (): Task<boolean> =>
        wait(this.save(key, { salt, due, metrics: done, progress: consignment.progress }));
      if (batch.aggregates.length > 0 && !(await run(this.courier.deliver(consignment, save)))) return false;
    }
    return this.save(key, { salt, due: due + length, metrics: 0 });
  }

  /** Each series merged over all hosts, with the late data that is due with this window. */
  private async read(metrics: MetricId[], window: Label, due: number): Promise<PartialAggregate[]> {
    const length = RESOLUTIONS[window];
    const keyed: [string, PartialAggregate][] = [];
    for (const metric of metrics) {
      const merged = await this.readDue(metric, window, due);
      const levels = new Levels();
      const lookBack = merged.some(isLevel) ? LOOK_BACK_MILLIS : 0;
      for (let earlier = due - length; earlier >= due - lookBack; earlier -= length)
        for (const aggregate of await this.readDue(metric, window, earlier)) levels.remember(aggregate);
      for (const aggregate of merged.flatMap((each) => levels.settle(each, due + length) ?? []))
        keyed.push([seriesKey(aggregate), Object.assign(aggregate, { start: due, end: due + length })]);
    }
    return keyed.sort(([a], [b]) => (a < b ? -1 : 1)).map(([, aggregate]) => aggregate);
  }

  private async readDue(metric: MetricId, window: Label, due: number): Promise<PartialAggregate[]> {
    const merged = new AggregateSet();
    await inSlices(unpackAll(await this.store.dueRows(metric, RESOLUTIONS[window], due)), (aggregate) =>
      merged.add(this.options.naming.rename(aggregate, metric.project, window)),
    );
    return merged.values();
  }

  /** Waits out a store that is down, since what was sent must be noted. False if another server has taken over. */
  private async save(key: string, cursor: Cursor): Promise<boolean> {
    for (;;) {
      try {
        if (!(await this.lease())) return false;
        await this.store.setNote(key, JSON.stringify(cursor));
        return true;
      } catch (error) {
        this.complain('store', `cannot use the store: ${messageOf(error)}`);
        if (this.isStopping) return false;
        await this.nap.take(POLL_MILLIS);
      }
    }
  }

  private lease(): Promise<boolean> {
    return this.store.lease(`forward ${this.name}`, LEASE_MILLIS);
  }

  private complain(topic: string, message: string): void {
    this.options.log.problem('error', `${this.name} ${topic}`, `forwarding: ${message}`, { sink: this.name });
  }
}
