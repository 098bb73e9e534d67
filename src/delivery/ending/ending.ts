// Delivers last: when the process is about to be gone, however that came about.
import { isMainThread } from 'node:worker_threads';
import { block, isBlocking } from '../../util/loop';
import { allSettled, run, whenSettled } from '../../util/tasks';
import { messageOf } from '../../util/text';
import { warn } from '../log';
import { keepInPlace, listenersOf } from './listeners';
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

const leavers = new Set<Leaver>();
let stopWatching: (() => void)[] = [];
let isDying = false;
let deliveries = 0;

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
  process.once('beforeExit', beforeExit).prependListener('exit', onExitBegun);
  const stops = [
    () => void process.off('beforeExit', beforeExit).off('exit', onExitBegun),
    keepInPlace('exit', deliverNow, 'last'),
  ];
  const onHeard = (): void => {
    // What follows may be SIGKILL, or a second signal.
    setTimeout(() => {
      for (const leaver of prepared()) leaver.hurry();
    }, HURRY_AFTER_MILLIS).unref();
  };
  const beforeDeath = (): void => {
    if (!isDying) deliverNow();
    // As process 1 of a container, it survives.
    isDying = true;
    setImmediate(() => (isDying = false));
  };
  return isMainThread ? [...stops, watchSignals({ beforeDeath, onHeard })] : stops;
}

/** Anything that we start here makes Node emit `beforeExit` again, which the application would hear. */
function beforeExit(): void {
  for (const leaver of prepared()) if (leaver.needsEventLoop()) void leaver.deliverLast();
  // A signal that came during the last piece of work is only heard if the loop turns once more.
  if (process.listenerCount('beforeExit') === 0) setImmediate(() => {});
}

/** A listener may call `process.exit` before ours has run, or may have been added after ours just now. */
function onExitBegun(): void {
  const reallyExit: unknown = Reflect.get(process, 'reallyExit');
  if (typeof reallyExit !== 'function') return;
  const isOursLast = listenersOf('exit').at(-1) === deliverNow;
  const deliveriesBefore = deliveries;
  Reflect.set(process, 'reallyExit', (code: unknown): unknown => {
    if (!isOursLast || deliveries === deliveriesBefore) deliverNow();
    return reallyExit.call(process, code);
  });
}

/** Holds the thread until all is delivered, or the time is up. Never throws. */
function deliverNow(): void {
  if (isBlocking() || leavers.size === 0) return;
  deliveries++;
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
