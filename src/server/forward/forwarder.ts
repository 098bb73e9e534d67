import { randomUUID } from 'node:crypto';
import { type Batch, NO_SOURCE } from '../../aggregate/batch';
import { type Consignment, Courier, type Progress } from '../../delivery/courier';
import { callSafely } from '../../delivery/log';
import { shaper } from '../../delivery/shape';
import type { Sink } from '../../delivery/sink';
import { Nap, within } from '../../delivery/time';
import { run, type Task, wait } from '../../util/tasks';
import { messageOf } from '../../util/text';
import type { SteadyClock } from '../clock';
import { closedAt, epochOf, GRACE_MILLIS, timeOf } from '../fold/seal';
import { sealsOf } from '../store/store';
import { floorTo, keptSince, type Label, RESOLUTIONS, type Retention } from '../windows';
import { ClosedWindow, type Place, type Sources } from './closed-window';

const POLL_MILLIS = 1000;
const LEASE_MILLIS = 10_000;
const STOP_MILLIS = 3000;

/** Where forwarding stands. It is stored before each request, so whoever goes on repeats and skips nothing. */
interface Cursor extends Place {
  /** Makes the ids of these requests differ from those of any other server. */
  salt: string;
  /** The window, with its epoch. */
  due: number;
  /** The time that it is stamped with, if that is not its own. */
  sentAs?: number;
  progress?: Progress;
}

export interface ForwarderParts extends Sources {
  retention: Retention;
  clock: SteadyClock;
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
  /** The cursors as this server last stored them. */
  private readonly saved = new Map<Label, string>();
  private readonly startedAt = Date.now();
  private isStopping = false;

  constructor(
    readonly name: string,
    private readonly sink: Sink,
    private readonly parts: ForwarderParts,
  ) {
    this.courier = new Courier(sink, ({ kind, message }) => this.complain(kind, message));
    this.shape = shaper(sink, (error) => this.complain('filter', `its filter threw: ${messageOf(error)}`));
    this.running = this.run();
  }

  /** How long the oldest closed window has been waiting for this sink, by whichever server sends it. */
  async lagMillis(): Promise<number> {
    const lags = this.parts.naming.windows.map(async (window) => {
      const noted = await this.parts.store.note(this.keyOf(window));
      return noted ? Date.now() - GRACE_MILLIS - (timeOf(JSON.parse(noted).due) + RESOLUTIONS[window]) : 0;
    });
    return Math.max(0, ...(await Promise.all(lags)));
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
        for (const window of this.parts.naming.windows)
          isBehind = (await this.forwardNext(window)) || isBehind;
      } catch (error) {
        this.complain('store', `cannot use the store: ${messageOf(error)}`);
      }
      if (!isBehind && !this.isStopping) await this.nap.take(POLL_MILLIS);
    }
  }

  private keyOf(window: Label): string {
    return `forward ${this.name} ${window}`;
  }

  /** Takes one step with the windows of this length, if there is one to take and it is this server's turn. */
  private async forwardNext(window: Label): Promise<boolean> {
    if (this.isStopping || !(await this.lease())) return false;
    const { store, retention, clock } = this.parts;
    const length = RESOLUTIONS[window];
    const seals = await sealsOf(store);
    const sealed = Math.min(...seals);
    // The clock has gone back, and not all shards have been opened again yet.
    if (seals.some((seal) => epochOf(seal) !== epochOf(sealed))) return false;
    // No window is closed until every shard of a new store has been sealed, whatever the time.
    const open = floorTo(sealed, length) + epochOf(sealed);
    const noted = await store.note(this.keyOf(window));
    if (noted && noted !== this.saved.get(window)) this.sink.forgetTotals?.();
    // A new sink gets all that this server has taken, even if its first turn comes late.
    const openAtStart = floorTo(closedAt(this.startedAt), length) + epochOf(sealed);
    const firstDue = sealed === 0 ? openAtStart : Math.min(open, openAtStart);
    const cursor: Cursor = noted ? JSON.parse(noted) : { salt: randomUUID(), due: firstDue, metrics: 0 };
    const { salt, due } = cursor;
    const moveTo = (next: number, sentAs?: number): Promise<boolean> =>
      this.save(window, { salt, due: next, metrics: 0, sentAs });
    if (!noted) return moveTo(due);
    const isOfOldEpoch = epochOf(due) < epochOf(sealed);
    if (!isOfOldEpoch && due >= open) return false;

    const oldest = keptSince(window, retention, clock.now());
    if (due < oldest) {
      this.complain(
        'expired',
        `up to ${Math.ceil((oldest - due) / length)} windows of ${window} expired before they could be sent`,
      );
      return moveTo(oldest + epochOf(due));
    }
    // A backend may take nothing more for a series once it has a point from the future.
    if (timeOf(due) > timeOf(open) && cursor.sentAs === undefined) return moveTo(due, timeOf(open) - length);
    if (!(await this.send(window, cursor))) return false;
    if (!isOfOldEpoch && (due + length >= open || this.sink.takesMinutes)) return moveTo(due + length);

    // It is behind, and goes straight to the next window that has rows.
    const firstIn = async (epoch: number, from: number): Promise<number | undefined> =>
      (await store.dues(length, from)).find((each) => epochOf(each) === epoch);
    const next = await firstIn(epochOf(due), due + length);
    if (!isOfOldEpoch) return moveTo(Math.min(next ?? open, open));
    if (next !== undefined) return moveTo(next);
    const nextEpoch = epochOf(due) + 1;
    const first = (await firstIn(nextEpoch, 0)) ?? Infinity;
    return moveTo(Math.min(first, timeOf(open) + nextEpoch));
  }

  /** Sends what is left of the cursor's window. False if it had to stop. */
  private async send(window: Label, cursor: Cursor): Promise<boolean> {
    const { salt, due, sentAs } = cursor;
    const closed = await ClosedWindow.open(this.parts, window, due);
    const source = { ...NO_SOURCE, instance: salt, intervalMillis: RESOLUTIONS[window] };
    const start = sentAs ?? timeOf(due);
    let place: Place = { metrics: cursor.metrics, part: cursor.part };
    for (let { progress } = cursor; ; progress = undefined) {
      const read = await closed.read(place, start);
      if (!read && !this.sink.takesMinutes) return true;
      const closesAt = read ? undefined : start + RESOLUTIONS[window];
      const batch = await run(this.shape({ source, aggregates: read?.aggregates ?? [], closesAt }));
      const id = `${salt} ${due} ${place.metrics}${place.part ? ` ${place.part}` : ''}`;
      const consignment: Consignment = { id, batch, progress };
      const save = (): Task<boolean> =>
        wait(this.save(window, { salt, due, sentAs, ...place, progress: consignment.progress }));
      const isWorthSending = batch.aggregates.length > 0 || !read;
      if (isWorthSending && !(await run(this.courier.deliver(consignment, save)))) return false;
      if (!read) return true;
      place = read.next;
    }
  }

  /** Waits out a store that is down, since what was sent must be noted. False if another server has taken over. */
  private async save(window: Label, cursor: Cursor): Promise<boolean> {
    for (;;) {
      try {
        if (!(await this.lease())) return false;
        await this.parts.store.setNote(this.keyOf(window), JSON.stringify(cursor));
        this.saved.set(window, JSON.stringify(cursor));
        return true;
      } catch (error) {
        this.complain('store', `cannot use the store: ${messageOf(error)}`);
        if (this.isStopping) return false;
        await this.nap.take(POLL_MILLIS);
      }
    }
  }

  private lease(): Promise<boolean> {
    return this.parts.store.lease(`forward ${this.name}`, LEASE_MILLIS);
  }

  private complain(topic: string, message: string): void {
    this.parts.log.problem('error', `${this.name} ${topic}`, `forwarding: ${message}`, { sink: this.name });
  }
}
