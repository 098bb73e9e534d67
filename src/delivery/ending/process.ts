// The two ways in which we hook into `process`. Each returns a function that undoes it.
import type { EventEmitter } from 'node:events';

type Listener = () => void;

const emitter: EventEmitter = process;
const kept = new Map<string, { listener: Listener; place: 'first' | 'last' }>();
/** Another copy of this package wants the same places, so our own moves must not count as changes. */
const IS_MOVING = Symbol.for('otel-sketch.isMovingListener');

/** Keeps a listener of `process` the first or the last, whoever adds or removes others. */
export function keepInPlace(event: string, listener: Listener, place: 'first' | 'last'): () => void {
  if (kept.size === 0) emitter.on('newListener', onChange).on('removeListener', onChange);
  kept.set(event, { listener, place });
  move(event);
  return () => {
    if (kept.get(event)?.listener !== listener) return;
    kept.delete(event);
    emitter.off(event, listener);
    if (kept.size === 0) emitter.off('newListener', onChange).off('removeListener', onChange);
  };
}

function onChange(event: string): void {
  if (!kept.has(event) || Reflect.get(globalThis, IS_MOVING)) return;
  const all = listenersOf(event);
  // Node stops watching a signal when it counts no listener, and ours is not counted. Adding it again restarts that.
  if (event.startsWith('SIG') && all.length === 1 && all[0] === kept.get(event)?.listener) move(event);
  // A new listener is announced before it is added.
  process.nextTick(() => isInPlace(event) || move(event));
}

function isInPlace(event: string): boolean {
  const { listener, place } = kept.get(event) ?? {};
  return listenersOf(event).at(place === 'first' ? 0 : -1) === listener;
}

function move(event: string): void {
  const { listener, place } = kept.get(event) ?? {};
  if (!listener) return;
  Reflect.set(globalThis, IS_MOVING, true);
  emitter.off(event, listener);
  if (place === 'first') emitter.prependListener(event, listener);
  else emitter.on(event, listener);
  Reflect.deleteProperty(globalThis, IS_MOVING);
}

/** All of them, also those that tsx and we hide from `process.listeners`. */
export function listenersOf(event: string): unknown[] {
  return process.rawListeners(event as 'exit');
}

/** Sends the calls of a function of `process` through `around`, if this runtime has that function. */
export function wrap(
  name: string,
  around: (proceed: () => unknown, parameters: unknown[]) => unknown,
): () => void {
  const original: unknown = Reflect.get(process, name);
  if (typeof original !== 'function') return () => {};
  const wasOwn = Object.hasOwn(process, name);
  let isWrapping = true;
  function wrapper(this: unknown, ...parameters: unknown[]): unknown {
    const proceed = (): unknown => Reflect.apply(original as Listener, this ?? process, parameters);
    return isWrapping ? around(proceed, parameters) : proceed();
  }
  Reflect.set(process, name, wrapper);
  return () => {
    // Someone may have wrapped ours in turn, and then it has to stay.
    isWrapping = false;
    if (Reflect.get(process, name) !== wrapper) return;
    if (wasOwn) Reflect.set(process, name, original);
    else Reflect.deleteProperty(process, name);
  };
}
