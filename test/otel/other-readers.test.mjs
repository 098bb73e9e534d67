import assert from 'node:assert/strict';
import { test } from 'node:test';
import { PrometheusSerializer } from '@opentelemetry/exporter-prometheus';
import { AggregationTemporality, DataPointType, MeterProvider } from '@opentelemetry/sdk-metrics';
import { DDSketchAggregation, Sketch } from 'otel-sketch';
import '../support/harness.mjs';
import { assertNear } from '../support/numbers.mjs';
import { seeded } from '../support/random.mjs';
import { captured, isSdk1, PullReader, resourceOf, view } from '../support/sdk.mjs';

const views = () => [
  view({ instrumentName: 'h1', name: 'renamed' }),
  view({ instrumentName: '*2', keep: ['a'] }),
  view({ instrumentName: 'h3', boundaries: [0.01, 0.1] }),
];

/** Records the same in each round, and gives what `readers` collect after each. */
async function observe(meter, readers, between = () => {}) {
  const random = seeded(3);
  let level = 0;
  for (const name of ['o1', 'o2'])
    meter.createObservableCounter(name).addCallback((result) => result.observe(level, { a: 1, b: 2 }));
  const seen = [];
  for (let round = 0; round < 3; round++) {
    level += 5;
    for (let call = 0; call < 500; call++) {
      const attributes = { a: random.below(3), b: random.below(3) };
      meter.createHistogram(`h${random.below(4)}`).record(random.latency(), attributes);
      meter.createCounter(`c${random.below(3)}`).add(1, attributes);
      meter.createUpDownCounter(`u${random.below(3)}`).add(random.below(5) - 2, attributes);
    }
    await between();
    for (const reader of readers) {
      const { resourceMetrics } = await reader.collect();
      seen.push(
        JSON.stringify(resourceMetrics.scopeMetrics, (key, value) =>
          key.endsWith('Time') ? undefined : value,
        ),
      );
      if (!isSdk1) seen.push(new PrometheusSerializer().serialize(resourceMetrics));
    }
  }
  return seen;
}

const stockReaders = () => [
  new PullReader(),
  new PullReader({ aggregationTemporalitySelector: () => AggregationTemporality.DELTA }),
];

for (const way of ['reader', 'exporter']) {
  test(`beside the ${way}, cumulative and delta readers see exactly what they would without it`, async (t) => {
    const [alone, beside] = [stockReaders(), stockReaders()];
    const stock = new MeterProvider({
      readers: alone,
      views: views(),
      resource: resourceOf({ 'service.name': 'shop' }),
    });
    const { meter, flush } = captured(t, { way, readers: beside, views: views() });
    let counted = 0;
    const count = async () => {
      for (const { kind, count } of await flush()) if (kind === 'histogram') counted += count;
    };
    assert.deepEqual(
      await observe(meter, beside, count),
      await observe(stock.getMeter('test', '1.0'), alone),
    );
    assert.equal(counted, 1500);
  });
}

test('DDSketchAggregation works in a View, for any exporter', async () => {
  const reader = new PullReader();
  const aggregation = new DDSketchAggregation({ relativeAccuracy: 0.01 });
  const provider = new MeterProvider({
    readers: [reader],
    views: [view({ instrumentName: 'h', aggregation })],
  });
  const histogram = provider.getMeter('test').createHistogram('h');
  for (const value of [1e-6, 0.25]) histogram.record(value);
  await reader.metrics();
  histogram.record(3600);
  const [{ dataPointType, dataPoints }] = await reader.metrics();
  assert.equal(dataPointType, DataPointType.EXPONENTIAL_HISTOGRAM);
  const sketch = Sketch.fromExponentialHistogram(dataPoints[0].value);
  assert.ok(sketch.count === 3 && sketch.relativeAccuracy < 0.01);
  assertNear(sketch.quantile(0.5), 0.25);
});
