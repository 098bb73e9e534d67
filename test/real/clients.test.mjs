// Unmodified clients of each protocol, against our server.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { OTLPMetricExporter as JsonExporter } from '@opentelemetry/exporter-metrics-otlp-http';
import { OTLPMetricExporter as ProtobufExporter } from '@opentelemetry/exporter-metrics-otlp-proto';
import {
  AggregationTemporality,
  AggregationType,
  MeterProvider,
  PeriodicExportingMetricReader,
} from '@opentelemetry/sdk-metrics';
import { CLI, clientOf, receiver, run, until } from '../support/harness.mjs';
import { assertNear } from '../support/numbers.mjs';
import { only } from '../support/sdk.mjs';
import { peer } from './peers.mjs';

async function guarded(t) {
  const { url } = await receiver(t, { secret: 'hush' });
  const token = async (...flags) =>
    (
      await run(t, [CLI, 'token', '--project', 'shop', ...flags], { env: { JWT_SECRET_KEY: 'hush' } })
    ).stdout.trim();
  return { ...clientOf(url, await token('--read')), write: await token() };
}

test('the statsum client, with its own tokens', async (t) => {
  const { url, query } = await guarded(t);
  const Statsum = peer('statsum');
  const errors = [];
  for (const secret of ['hush', 'wrong']) {
    const configurer = async (project) => ({
      baseUrl: url,
      token: Statsum.createToken(project, secret),
      expires: new Date(9e12).toJSON(),
    });
    const client = new Statsum(configurer, { project: 'shop', emitErrors: true }).on('error', (error) =>
      errors.push(error.code),
    );
    client.count({ op: 'get' }, 2);
    for (let value = 1; value <= 101; value++) client.prefix('db').measure('wait', value);
    await client.flush();
  }
  const [wait] = await query('db.wait');
  assert.deepEqual([(await query('op:get'))[0].sum, wait.count, errors], [2, 101, ['AuthenticationFailed']]);
  assertNear(wait.quantiles['0.99'], 100);
});

test('the dattss driver, with a token as its key', async (t) => {
  const { url, query, write } = await guarded(t);
  const dattss = peer('dattss');
  dattss.CONFIG.DATTSS_PUSH_PERIOD = 50;
  const driver = dattss.process({
    name: 'api',
    auth: write,
    http_host: '127.0.0.1',
    http_port: Number(new URL(url).port),
  });
  t.after(() => dattss.stop());
  for (const value of ['80ms', '12ms!', '410ms']) driver.agg('db.query', value);
  driver.agg('queue', '-4g');
  const [timer] = await until(
    async () => (await query('db.query')).length > 0 && query('db.query', { by: 'service.name' }),
  );
  assert.deepEqual(only(timer, 'attributes count sum min max emphasis quantiles'), {
    ...{ attributes: { 'service.name': 'api' }, count: 3, sum: 502 },
    ...{ min: 12, max: 410, emphasis: true, quantiles: {} },
  });
  assert.equal((await query('queue'))[0].last, -4);
});

for (const [encoding, Exporter] of Object.entries({ protobuf: ProtobufExporter, JSON: JsonExporter })) {
  for (const temporality of ['DELTA', 'CUMULATIVE']) {
    test(`the stock OTLP exporter: ${encoding}, ${temporality.toLowerCase()}`, async (t) => {
      const { url, query, write } = await guarded(t);
      const exporter = new Exporter({
        url: `${url}/v1/metrics`,
        headers: { authorization: `Bearer ${write}` },
        compression: temporality === 'DELTA' ? 'gzip' : 'none',
        temporalityPreference: AggregationTemporality[temporality],
      });
      const views = [
        {
          instrumentName: 'fine',
          aggregation: { type: AggregationType.EXPONENTIAL_HISTOGRAM, options: { maxSize: 1000 } },
        },
      ];
      const provider = new MeterProvider({
        views,
        readers: [new PeriodicExportingMetricReader({ exporter })],
      });
      const meter = provider.getMeter('test');
      for (let value = 1; value <= 300; value++) {
        for (const name of ['fine', 'buckets'])
          meter.createHistogram(name, { unit: 'ms' }).record(value, { odd: value % 2 === 1, n: 1 });
        meter.createCounter('c').add(2);
        meter.createUpDownCounter('u').add(-1);
        meter.createGauge('g').record(value);
        if (value % 100 === 0) await provider.forceFlush();
      }
      await provider.shutdown();

      const [[fine], [buckets]] = [await query('fine'), await query('buckets')];
      for (const histogram of [fine, buckets])
        assert.deepEqual(only(histogram, 'unit count sum'), { unit: 'ms', count: 300, sum: 45_150 });
      assertNear(fine.quantiles['0.99'], 297);
      assert.ok(fine.relativeAccuracy < 0.01 && buckets.relativeAccuracy > 0.4);
      assert.deepEqual(
        (await query('fine', { by: 'odd,n' })).map(({ attributes }) => attributes),
        [true, false].map((odd) => ({ n: 1, odd })),
      );
      assert.deepEqual(
        [(await query('c'))[0].sum, (await query('u'))[0].last, (await query('g'))[0].last],
        [600, -300, 300],
      );
    });
  }
}
