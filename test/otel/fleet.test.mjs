import assert from 'node:assert/strict';
import { test } from 'node:test';
import { backend, plainStatsum, receiver, run, script } from '../support/harness.mjs';
import { assertNear, exactQuantile, sorted } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';

const HOSTS = [
  { size: 600_000, slowness: 1, way: 'reader' },
  { size: 300_000, slowness: 2, way: 'exporter' },
  { size: 100_000, slowness: 20, way: 'reader' },
];

const host = ({ size, slowness, way }, seed) => `
  import { metrics } from '@opentelemetry/api';
  import { MeterProvider } from '@opentelemetry/sdk-metrics';
  import { seeded } from './test/support/random.mjs';
  import { ways } from './test/support/sdk.mjs';
  const provider = new MeterProvider({ readers: [ways.${way}({ exportTimeoutMillis: 60000 }).reader] });
  metrics.setGlobalMeterProvider(provider);
  const histogram = metrics.getMeter('app').createHistogram('latency', { unit: 's' });
  const { latency } = seeded(${seed});
  for (let n = 1; n <= ${size}; n++) {
    histogram.record(latency() * ${slowness}, { route: 'r' + (n % 5) });
    if (n % 250000 === 0) await provider.forceFlush();
  }
  await provider.shutdown();`;

const all = sorted(
  HOSTS.flatMap(({ size, slowness }, seed) => {
    const { latency } = seeded(seed);
    return times(size, () => latency() * slowness);
  }),
);
const QUANTILES = [0.5, 0.95, 0.99, 0.999];

async function runFleet(t, sink, endpoint) {
  const env = { OTEL_EXPORTER_SKETCH_SINKS: sink, OTEL_EXPORTER_SKETCH_ENDPOINT: endpoint };
  for (const { code, stderr } of await Promise.all(
    HOSTS.map((each, seed) => run(t, script(host(each, seed)), { env })),
  )) {
    assert.deepEqual({ code, stderr }, { code: 0, stderr: '' });
  }
}

for (const sink of ['statsum', 'dattss']) {
  test(`a million values from three processes arrive over ${sink}, exact and within 1%`, async (t) => {
    const { url, query } = await receiver(t);
    await runFleet(t, sink, url);
    const [merged, ...others] = await query('latency', { project: 'default', q: QUANTILES });
    assert.deepEqual(
      [merged.count, merged.min, merged.max, merged.unit, others],
      [1e6, all[0], all.at(-1), 's', []],
    );
    for (const q of QUANTILES) assertNear(merged.quantiles[q], exactQuantile(all, q));
    assert.deepEqual(
      (await query('latency', { by: 'route' })).map(({ count }) => count),
      times(5, () => 200_000),
    );
  });
}

test('they do too as plain statsum, in milliseconds', async (t) => {
  const { endpoint, requests } = await backend(t, plainStatsum);
  await runFleet(t, 'statsum', endpoint);
  const bodies = requests.filter(({ status }) => status === 200).map((request) => request.json());
  const values = sorted(bodies.flatMap(({ measures }) => measures.flatMap(({ v }) => v)));
  assert.deepEqual([values.length, values[0], values.at(-1)], [1e6, all[0] * 1000, all.at(-1) * 1000]);
  for (const q of QUANTILES) assertNear(exactQuantile(values, q), exactQuantile(all, q) * 1000);
});
