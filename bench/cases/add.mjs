// One value into one histogram, with no attributes: `add.mjs <contender>`.
import assert from 'node:assert/strict';
import { createHistogram } from 'node:perf_hooks';
import { DDSketch } from '@datadog/sketches-js';
import { build } from 'hdr-histogram-js';
import { Sketch } from 'otel-sketch';
import { createMetrics } from 'otel-sketch/toolkit';
import { nanosACall } from '../measure.mjs';
import { latencies, SIZE } from '../workload.mjs';

// The last two take integers only, so they get microseconds, converted beforehand.
const micros = Int32Array.from(latencies, (seconds) => Math.ceil(seconds * 1e6));

const contenders = {
  sketch() {
    const sketch = new Sketch();
    return { add: (at) => sketch.add(latencies[at]), count: () => sketch.count };
  },
  bound() {
    const metrics = createMetrics({ sinks: [] });
    const timer = metrics.timer('t').bind({ route: '/' });
    return {
      add: (at) => timer.record(latencies[at]),
      count: () => metrics.flush().then(() => metrics.snapshot()[0].count),
    };
  },
  'sketches-js'() {
    const sketch = new DDSketch();
    return { add: (at) => sketch.accept(latencies[at]), count: () => sketch.count };
  },
  'hdr-histogram-js'() {
    const histogram = build({ numberOfSignificantValueDigits: 2 });
    return { add: (at) => histogram.recordValue(micros[at]), count: () => histogram.totalCount };
  },
  perf_hooks() {
    const histogram = createHistogram({ figures: 2 });
    return { add: (at) => histogram.record(micros[at]), count: () => histogram.count };
  },
};

const { add, count } = contenders[process.argv[2]]();
const { nanos, calls } = nanosACall((times) => {
  for (let call = 0; call < times; call++) add(call & (SIZE - 1));
}, 2_000_000);
assert.equal(await count(), calls);
console.log(JSON.stringify({ nanos }));
