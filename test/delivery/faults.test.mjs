import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { dattssSink, statsumSink } from 'otel-sketch';
import { FAULTS, faultyProxy } from '../support/faults.mjs';
import { receiver } from '../support/harness.mjs';
import { seeded, times } from '../support/random.mjs';
import { instrumented } from '../support/sdk.mjs';

const SCHEDULES = 1000;
const AT_ONCE = 25;

test('under 1,000 seeded fault schedules, the totals are exactly what was recorded', async (t) => {
  const { url, query } = await receiver(t);
  const struck = new Set();

  async function runSchedule(seed) {
    const random = seeded(seed);
    const faults = times(1 + random.below(5), () => random.pick(Object.keys(FAULTS)));
    const label = `seed ${seed}: ${faults.join(', ')}`;
    const nextFault = () => {
      const fault = faults.shift() ?? 'none';
      struck.add(fault);
      return fault;
    };
    // An address of its own on Linux, so that no other socket takes its port while it refuses.
    const host = process.platform === 'linux' ? `127.0.${1 + (seed >> 7)}.${1 + (seed & 127)}` : undefined;
    const proxy = await faultyProxy(url, nextFault, seeded(-seed), host);
    // Now and then a batch takes several requests. They get more time, or a busy machine would only ever retry.
    const [series, timeoutMillis] = seed % 100 < 3 ? [1200, 2000] : [3, 300];
    const sink = (seed % 2 ? statsumSink : dattssSink)({ endpoint: proxy.endpoint, timeoutMillis });
    const way = seed % 5 ? 'reader' : 'exporter';
    const options = { way, sinks: [sink], exportIntervalMillis: 40, exportTimeoutMillis: 120_000 };
    const { meter, provider, stats } = instrumented(t, options);

    const histogram = meter.createHistogram(`m${seed}`);
    const expected = { count: 0, sum: 0 };
    for (let round = 0; round < 4; round++) {
      for (let n = 0; n < series + 5; n++) {
        const value = random.below(1000);
        histogram.record(value, { series: n % series });
        expected.count++;
        expected.sum += value;
      }
      await (random.below(5) === 0 ? proxy.refuse(60) : sleep(random.below(60)));
    }
    await provider.shutdown();
    proxy.close();

    const [{ count, sum }] = await query(`m${seed}`);
    assert.deepEqual({ count, sum }, expected, label);
    const { pending, uncertain, dropped } = stats()[sink.name];
    assert.deepEqual([pending, uncertain, ...Object.values(dropped)], [0, 0, 0, 0, 0], label);
  }

  let next = 0;
  await Promise.all(
    times(AT_ONCE, async () => {
      while (next < SCHEDULES) await runSchedule(next++);
    }),
  );
  assert.equal(struck.size, Object.keys(FAULTS).length);
});
