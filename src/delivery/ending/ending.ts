// Delivers last: when the process is about to be gone, however that came about.
import { isMainThread } from 'node:worker_threads';
import { block, isBlocking } from '../../util/loop';
import { allSettled, run, whenSettled } from '../../util/tasks';
import { messageOf } from '../../util/text';
import { warn } from '../log';
import { keepInPlace, listenersOf, wrap } from './process';
import { watchSignals } from './signals';

/** What has something to deliver when the process ends. No method rejects. */
export interface Leaver {
  /** Called first. It may bring other leavers. */
  prepare(): void;
  /** How much longer it may hold up the end. */
  exitMillis(): number;
  /** Whether it waits on code of the user's that may be asynchronous. */
  needsEventLoop(): boolean;
  /** Collects and sends in the background. */
  hurry(): void;
  /** Collects and sends, and resolves within `exitMillis`. */
  deliverLast(): Promise<void>;
  reportUndelivered(): void;
}

/** A listener that ends the process sooner than this needs no flush of its own. */
const HURRY_AFTER_MILLIS = 100;

/** Time for what a user's callback has started to end by itself. */
const REVIVAL_MILLIS = 50;

const leavers = new Set<Leaver>();
let stopWatching: (() => void)[] = [];

/** Returns a function that calls it off. Without any leaver, the process has no listener of ours. */
export function deliverAtEnd(leaver: Leaver): () => void {
  if (leavers.size === 0) stopWatching = watch();
  leavers.add(leaver);
  return () => {
    if (leavers.delete(leaver) && leavers.size === 0) for (const stop of stopWatching) stop();
  };
}

function prepared(): Leaver[] {
  for (const leaver of [...leavers]) leaver.prepare();
  return [...leavers];
}

function watch(): (() => void)[] {
  let isDelivered = false;
  const beforeDeath = (): void => {
    if (!isDelivered) deliverNow();
    // As process 1 of a container, it survives a signal.
    isDelivered = true;
    setImmediate(() => (isDelivered = false));
  };
  const onExit = (): void => {
    deliverNow();
    // One that was added just now runs after ours, and may record.
    isDelivered = listenersOf('exit').at(-1) === onExit;
  };
  const onIdle = (): void => {
    stopOnIdle();
    whenOutOfWork();
  };
  const stopOnIdle = keepInPlace('beforeExit', onIdle, 'first');
  const stops = [
    stopOnIdle,
    keepInPlace('exit', onExit, 'last'),
    // `process.exit` ends here, also if an `exit` listener calls it before ours has run.
    wrap('reallyExit', (exit) => {
      beforeDeath();
      return exit();
    }),
    // If an `uncaughtException` listener throws, Node ends the process with no `exit` event.
    wrap('_fatalException', (handle) => {
      let hasThrown = true;
      try {
        const wasHandled = handle();
        hasThrown = false;
        return wasHandled;
      } finally {
        if (hasThrown) beforeDeath();
      }
    }),
  ];
  return isMainThread ? [...stops, ...watchSignals({ beforeDeath, onHeard })] : stops;
}

/** What follows may be SIGKILL. */
function onHeard(): void {
  setTimeout(() => {
    for (const leaver of prepared()) leaver.hurry();
  }, HURRY_AFTER_MILLIS).unref();
}

/** Anything that we start here makes Node emit `beforeExit` again, so it is only done where it is needed. */
function whenOutOfWork(): void {
  const isFinished = listenersOf('beforeExit').length === 0;
  const early = prepared().filter((leaver) => leaver.needsEventLoop());
  const delivered = Promise.all(early.map((leaver) => leaver.deliverLast()));
  if (!isFinished) return;
  // A signal that came during the last piece of work is only heard if the loop turns once more.
  setImmediate(() => {});
  // A callback that we have called may have opened a connection, which must not revive a finished program.
  if (early.length > 0) void delivered.then(() => setTimeout(() => process.exit(), REVIVAL_MILLIS).unref());
}

/** Holds the thread until all is delivered, or the time is up. Never throws. */
function deliverNow(): void {
  if (isBlocking() || leavers.size === 0) return;
  const all = prepared();
  let isDone = false;
  const begin = (): void =>
    whenSettled(run(allSettled(all.map((leaver) => leaver.deliverLast()))), () => {
      isDone = true;
    });
  try {
    const { messenger }: typeof import('./messenger') = require('./messenger');
    block(() => isDone, Math.max(...all.map((leaver) => leaver.exitMillis())), messenger, begin);
    for (const leaver of all) leaver.reportUndelivered();
  } catch (error) {
    warn(`cannot deliver while the process ends: ${messageOf(error)}`);
  }
}
