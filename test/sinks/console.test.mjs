import assert from 'node:assert/strict';
import { test } from 'node:test';
import { consoleSink } from 'otel-sketch';
import '../support/harness.mjs';
import { instrumented, only } from '../support/sdk.mjs';
import { idsOf, inSpan } from '../support/spans.mjs';

async function print(t, options) {
  const texts = [];
  const { meter, provider } = instrumented(t, {
    sinks: [consoleSink({ write: (text) => texts.push(text), ...options })],
  });
  meter.createCounter('hits').add(12345, { note: 'two\nlines\u001b[2J' });
  meter.createHistogram('wait', { unit: 's' }).record(0.123456, {}, inSpan(7));
  await provider.forceFlush();
  await provider.forceFlush();
  assert.equal(texts.length, 1);
  return texts[0].split('\n');
}

test('the table lines up, and control characters stay out of it', async (t) => {
  const statistics = ({ sum, quantiles }) => ({ sum, ...quantiles });
  assert.deepEqual(await print(t, { statistics, quantiles: [0.999] }), [
    'metric  unit     sum    p999  attributes',
    'hits           12345          note=two�lines�[2J',
    'wait    s     0.1235  0.1235',
  ]);
});

test('JSON lines keep every digit', async (t) => {
  const [hits, wait] = (await print(t, { format: 'json' })).map((line) => JSON.parse(line));
  assert.deepEqual(only(hits, 'name kind value'), { name: 'hits', kind: 'counter', value: 12345 });
  assert.deepEqual(only(wait, 'unit count p99'), { unit: 's', count: 1, p99: 0.123456 });
  assert.deepEqual(only(wait.exemplars[0], 'value traceId spanId'), { value: 0.123456, ...idsOf(7) });
});
