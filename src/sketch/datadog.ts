import { addToBin, type Binned } from './bins';
import { contiguous } from './contiguous';
import { binIndex, binValue, scaleAccuracy, scaleFor } from './mapping';
import { settleStatistics } from './statistics';
import { binsOf } from './store';

/** A `DDSketch` of `@datadog/sketches-js`. That package's own declarations do not compile, so these stand in. */
export interface DDSketch {
  mapping: { relativeAccuracy: number; value(key: number): number };
  store: { bins: number[]; offset: number };
  negativeStore: { bins: number[]; offset: number };
  zeroCount: number;
  count: number;
  sum: number;
  min: number;
  max: number;
  getValueAtQuantile(quantile: number): number;
  toProto(): Uint8Array;
}

const STORES = [
  ['positive', 'store'],
  ['negative', 'negativeStore'],
] as const;

export function writeDDSketch(given: Binned): DDSketch {
  const sketch = contiguous(given);
  const library: typeof import('@datadog/sketches-js') = require('@datadog/sketches-js');
  const target = new library.DDSketch({ relativeAccuracy: scaleAccuracy(sketch.scale) });
  for (const [sign, name] of STORES) {
    // That library names a bin by its upper bound, and we by the lower.
    for (const [index, count] of binsOf(sketch[sign])) target[name].add(index + 1, count);
  }
  const { zeroCount, count, sum, min, max } = sketch;
  return Object.assign(target, { zeroCount, count, sum, min, max });
}

export function readDDSketch<T extends Binned>(source: DDSketch, sketch: T): T {
  const { mapping } = source;
  const sameScale = scaleFor(mapping.relativeAccuracy * (1 + 1e-9));
  const aligned = [0, 1, 2].every(
    (key) => Math.abs(mapping.value(key) / binValue(key - 1, sameScale) - 1) < 1e-12,
  );
  // Foreign bins go into bins a quarter as wide, so that little is added to the error that they have.
  const scale = aligned ? sameScale : scaleFor(mapping.relativeAccuracy / 4);
  sketch.scale = scale;
  sketch.sourceError = aligned ? 0 : mapping.relativeAccuracy;
  for (const [sign, name] of STORES) {
    const { bins, offset } = source[name];
    bins.forEach((count, slot) => {
      if (!(count > 0)) return;
      const value = Math.min(Math.max(mapping.value(slot + offset), Number.MIN_VALUE), Number.MAX_VALUE);
      addToBin(sketch, sign, aligned ? slot + offset - 1 : binIndex(value, scale), scale, count);
    });
  }
  sketch.zeroCount = source.zeroCount;
  // A sketch read from protobuf has no statistics: its min is Infinity and its sum a false 0.
  return settleStatistics(sketch, Number.isFinite(source.min) ? source : {});
}
