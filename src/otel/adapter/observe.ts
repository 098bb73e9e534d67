// Calls the callbacks of observable instruments. The SDK's own way awaits each, which cannot work at exit.

import { type Attributes, ValueType } from '@opentelemetry/api';
import { cleanAttributes } from '../../aggregate/attributes';
import { within } from '../../delivery/time';
import { ensure } from '../../util/maps';
import { allSettled, Interrupted, isPromise, run, type Task } from '../../util/tasks';
import type { Collector, HrTime, MeterState, Observable, Observations, Storage } from './internals';

/** The callbacks that returned no promise when they were last called. */
const synchronous = new WeakSet<object>();

/** What one call of a callback has observed. Of two values with equal attributes the later counts, as in the SDK. */
class Observed {
  private readonly byInstrument = new Map<Observable, Observations>();

  add(instrument: Observable, value: unknown, attributes: Attributes = {}): void {
    const number = typeof value === 'number' ? value : NaN;
    const isInteger = instrument._descriptor.valueType === ValueType.INT;
    // A callback may use one object for all its series.
    const copy = { ...attributes };
    const series = ensure(this.byInstrument, instrument, () => new Map());
    series.set(JSON.stringify(cleanAttributes(copy)), [copy, isInteger ? Math.trunc(number) : number]);
  }

  /** Into this collector's storages alone: other readers call the callbacks for themselves. */
  store(collector: Collector, storages: Set<Storage>, time: HrTime): void {
    for (const [instrument, series] of this.byInstrument) {
      // A value that is not finite would spoil the SDK's totals for good.
      const finite = (): unknown =>
        [...series.values()].filter(([, value]) => Number.isFinite(value)).values();
      for (const storage of instrument._metricStorages.filter((each) => storages.has(each))) {
        if (storage.observe) storage.observe(collector, instrument._descriptor.name, series);
        else storage.record({ entries: finite }, time);
      }
    }
  }
}

/** Whether a callback of this meter may need the event loop. */
export function mayObserveLater({ observableRegistry }: MeterState): boolean {
  const all = [...observableRegistry._callbacks, ...observableRegistry._batchCallbacks];
  return all.some(({ callback }) => !synchronous.has(callback));
}

/** Stores what each callback observes within the time. Callbacks that need no waiting are done on return. */
export function observe(
  collector: Collector,
  meter: MeterState,
  time: HrTime,
  millis: number,
): Promise<void>[] {
  const { _callbacks, _batchCallbacks } = meter.observableRegistry;
  const storages = new Set(meter.metricStorageRegistry.getStorages(collector));

  function* call<Result>(callback: (result: Result) => unknown, resultFor: (into: Observed) => Result): Task {
    const observed = new Observed();
    const returned = callback(resultFor(observed));
    if (isPromise(returned)) {
      synchronous.delete(callback);
      const [outcome] = yield* allSettled([within(returned, millis, tooLate)]);
      // At exit the promise cannot settle, but what was observed before its first `await` is good.
      if (!outcome.isOk && !(outcome.error instanceof Interrupted)) throw outcome.error;
    } else {
      synchronous.add(callback);
    }
    observed.store(collector, storages, time);
  }

  const single = _callbacks.map(({ callback, instrument }) =>
    call(callback, (into) => ({ observe: (value, attributes) => into.add(instrument, value, attributes) })),
  );
  const batched = _batchCallbacks.map(({ callback, instruments }) =>
    call(callback, (into) => ({
      observe(instrument, value, attributes) {
        if (instruments.has(instrument)) into.add(instrument, value, attributes);
      },
    })),
  );
  return [...single, ...batched].map(run);
}

function tooLate(): never {
  throw new Error('the callback of an observable instrument timed out');
}
