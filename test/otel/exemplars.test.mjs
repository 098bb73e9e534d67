import assert from 'node:assert/strict';
import { test } from 'node:test';
import { context, ROOT_CONTEXT, trace } from '@opentelemetry/api';
import { diagnostics, setEnvironment } from '../support/harness.mjs';
import { seeded, times } from '../support/random.mjs';
import { captured, PullReader, view } from '../support/sdk.mjs';
import { idsOf, inSpan } from '../support/spans.mjs';

const SET_UPS = {
  alone: {},
  'with a View': { views: [view({ instrumentName: 'wait', keep: ['route'] })] },
  'beside a stock reader': { readers: () => [new PullReader()] },
  'with a View, beside a stock reader': {
    views: [view({ instrumentName: 'wait', keep: ['route'] })],
    readers: () => [new PullReader()],
  },
};

for (const [name, { views, readers }] of Object.entries(SET_UPS)) {
  test(`${name}, each window keeps its slowest sampled request and a few others, with their own values`, async (t) => {
    const { meter, flush } = captured(t, { views, readers: readers?.() });
    const [histogram, random] = [meter.createHistogram('wait'), seeded(3)];
    for (const count of [1, 500, 3, 40]) {
      const requests = times(count, (n) => ({
        id: 1 + random.below(1e9),
        value: random.latency(),
        isSampled: n % 3 === 0,
      }));
      for (const { id, value, isSampled } of requests)
        histogram.record(value, { route: '/' }, inSpan(id, isSampled));
      const [{ exemplars, start, end }] = await flush();

      const sampled = requests.filter(({ isSampled }) => isSampled).sort((a, b) => b.value - a.value);
      const expected = sampled.map(({ id, value }) => ({ value, ...idsOf(id) }));
      const found = exemplars.map(({ time, ...rest }) => rest);
      assert.deepEqual(found[0], expected[0]);
      assert.deepEqual(
        found,
        expected.filter(({ spanId }) => found.some((each) => each.spanId === spanId)),
      );
      assert.ok(exemplars.every(({ time }) => time >= start && time <= end));
      assert.ok(count < 40 ? found.length === 1 : found.length >= 2 && found.length <= 4);
    }
  });
}

test('the active context is asked only for a value that would be kept', async (t) => {
  let asked = 0;
  const active = () => inSpan(++asked);
  context.setGlobalContextManager({ active, with: (_, work) => work(), disable() {} });
  t.after(() => context.disable());
  const { meter, flush } = captured(t);
  const [histogram, counter, random] = [
    meter.createHistogram('wait'),
    meter.createCounter('jobs'),
    seeded(1),
  ];
  asked = 0;
  for (const value of times(10_000, random.latency)) {
    histogram.record(value);
    counter.add(value);
  }
  assert.ok(asked > 0 && asked < 40, `${asked} times`);
  const aggregates = await flush();
  assert.deepEqual(
    aggregates.map(({ exemplars, max }) => exemplars?.[0].value === max),
    [true, false],
  );
});

test('no span, a span without ids and what is no context cost the exemplar alone', async (t) => {
  const { meter, flush, stats } = captured(t);
  const invalid = trace.setSpanContext(ROOT_CONTEXT, { ...idsOf(0), traceFlags: 1 });
  const text = trace.setSpanContext(ROOT_CONTEXT, { traceId: '"}\n'.padEnd(32), spanId: 7, traceFlags: 1 });
  for (const given of [undefined, ROOT_CONTEXT, invalid, text, {}, null])
    meter.createHistogram('wait').record(1, {}, given);
  const [{ count, exemplars }] = await flush();
  assert.deepEqual([count, exemplars, stats().capture.dropped.invalid], [6, undefined, 0]);
});

for (const [options, filter, isOn] of [
  [{ exemplars: false }, 'trace_based', false],
  [{}, 'always_off', false],
  [{}, 'ALWAYS_ON', true],
  [{ exemplars: true }, 'always_off', true],
  [{}, 'sometimes', true],
]) {
  test(`${JSON.stringify(options)} and the filter ${filter} turn them ${isOn ? 'on' : 'off'}`, async (t) => {
    setEnvironment(t, { OTEL_METRICS_EXEMPLAR_FILTER: filter });
    const logged = diagnostics();
    const { meter, flush } = captured(t, options);
    meter.createHistogram('wait').record(1, {}, inSpan(1));
    assert.equal((await flush())[0].exemplars !== undefined, isOn);
    assert.equal(/OTEL_METRICS_EXEMPLAR_FILTER must be one of/.test(logged), filter === 'sometimes');
  });
}
