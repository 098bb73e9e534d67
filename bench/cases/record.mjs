// One call through the OTel API, or through prom-client: `record.mjs <contender> <histogram|wide|counter>`.
import assert from 'node:assert/strict';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { PullReader, ways } from '../../test/support/sdk.mjs';
import { nanosACall } from '../measure.mjs';
import { httpAttributes, httpLabels, latencies, SIZE, wideAttributes } from '../workload.mjs';

const [contender, instrument] = process.argv.slice(2);
const isHistogram = instrument !== 'counter';
const attributesOf = instrument === 'wide' ? wideAttributes : httpAttributes;

async function promClient() {
  const { Counter, Histogram } = await import('prom-client');
  const metric = new (isHistogram ? Histogram : Counter)({
    name: 'm',
    help: 'm',
    labelNames: Object.keys(httpLabels(0)),
  });
  return {
    run(calls) {
      if (isHistogram)
        for (let call = 0; call < calls; call++)
          metric.observe(httpLabels(call), latencies[call & (SIZE - 1)]);
      else for (let call = 0; call < calls; call++) metric.inc(httpLabels(call), 1);
    },
    counts: async () =>
      (await metric.get()).values
        .filter(({ metricName }) => !isHistogram || metricName === 'm_count')
        .map(({ value }) => value),
  };
}

function openTelemetry() {
  const readers = contender
    .split('+')
    .map((way) => (way === 'stock' ? new PullReader() : ways[way]({ sinks: [] }).reader));
  const meter = new MeterProvider({ readers }).getMeter('bench');
  const metric = isHistogram ? meter.createHistogram('m', { unit: 's' }) : meter.createCounter('m');
  return {
    run(calls) {
      if (isHistogram)
        for (let call = 0; call < calls; call++)
          metric.record(latencies[call & (SIZE - 1)], attributesOf(call));
      else for (let call = 0; call < calls; call++) metric.add(1, httpAttributes(call));
    },
    async counts() {
      const [{ dataPoints }] = (await readers[0].collect()).resourceMetrics.scopeMetrics[0].metrics;
      return dataPoints.map(({ value }) => value.count ?? value);
    },
  };
}

const { run, counts } = contender === 'prom-client' ? await promClient() : openTelemetry();
const { nanos, calls } = nanosACall(run, contender === 'reader' ? 500_000 : 100_000);
const found = await counts();
assert.deepEqual([found.length, found.reduce((sum, count) => sum + count)], [100, calls]);
console.log(JSON.stringify({ nanos }));
