import { EventEmitter } from 'node:events';

type Listener = () => void;

const emitter: EventEmitter = process;
const kept = new Map<string, { listener: Listener; place: 'first' | 'last' }>();
/** Another copy of this package wants the same places, so our own moves must not count as changes. */
const IS_MOVING = Symbol.for('otel-sketch.isMovingListener');

/** Keeps a listener of `process` the first or the last, whoever adds or removes others. Returns a way to remove it. */
export function keepInPlace(event: string, listener: Listener, place: 'first' | 'last'): () => void {
  if (kept.size === 0) emitter.on('newListener', onChange).on('removeListener', onChange);
  kept.set(event, { listener, place });
  move(event);
  return () => {
    kept.delete(event);
    emitter.off(event, listener);
    if (kept.size === 0) emitter.off('newListener', onChange).off('removeListener', onChange);
  };
}

function onChange(event: string): void {
  // A new listener is announced before it is added.
  if (kept.has(event) && !Reflect.get(globalThis, IS_MOVING)) process.nextTick(move, event);
}

function move(event: string): void {
  const { listener, place } = kept.get(event) ?? {};
  if (!listener || listenersOf(event).at(place === 'first' ? 0 : -1) === listener) return;
  Reflect.set(globalThis, IS_MOVING, true);
  emitter.off(event, listener);
  if (place === 'first') emitter.prependListener(event, listener);
  else emitter.on(event, listener);
  Reflect.deleteProperty(globalThis, IS_MOVING);
}

/** All of them: tsx hides its own from `process.listeners`. */
export function listenersOf(event: string): unknown[] {
  return EventEmitter.prototype.listeners.call(process, event);
}
