// `npm run bench:accuracy`: the error of each way to keep a histogram. It also draws docs/accuracy.svg.
import { writeFileSync } from 'node:fs';
import { AggregationType, MeterProvider } from '@opentelemetry/sdk-metrics';
import { Sketch } from 'otel-sketch';
import { exactQuantile, sorted, total } from '../test/support/numbers.mjs';
import { seeded, times } from '../test/support/random.mjs';
import { PullReader, ways } from '../test/support/sdk.mjs';
import { errorChart } from './chart.mjs';
import { figure, table } from './measure.mjs';

const QUANTILES = { p50: 0.5, p95: 0.95, p99: 0.99, 'p99.9': 0.999 };
const HTTP_BOUNDARIES = [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];

async function recorded(values, reader, options) {
  const histogram = new MeterProvider({ readers: [reader] }).getMeter('bench').createHistogram('h', options);
  for (const value of values) histogram.record(value);
  return (await reader.collect()).resourceMetrics.scopeMetrics[0].metrics[0].dataPoints[0].value;
}

/** Interpolates within the bucket that holds the rank, as Prometheus's histogram_quantile does. */
function interpolating(counts, between) {
  return (q) => {
    let rank = q * total(counts);
    for (const [bucket, count] of counts.entries()) {
      if (count > 0 && rank <= count) return between(bucket, rank / count);
      rank -= count;
    }
  };
}

const explicit = ({ buckets: { boundaries, counts } }) =>
  interpolating(counts, (bucket, share) => {
    const low = boundaries[bucket - 1] ?? 0;
    return low + ((boundaries[bucket] ?? low) - low) * share;
  });
const exponential = ({ scale, positive }) =>
  interpolating(
    positive.bucketCounts,
    (bucket, share) => 2 ** ((positive.offset + bucket + share) * 2 ** -scale),
  );
const ours = async (values) =>
  Sketch.fromExponentialHistogram(await recorded(values, ways.reader({ sinks: [] }).reader));

const contenders = {
  'default buckets': async (values) => explicit(await recorded(values, new PullReader())),
  "HTTP convention's buckets": async (values) =>
    explicit(
      await recorded(values, new PullReader(), { advice: { explicitBucketBoundaries: HTTP_BOUNDARIES } }),
    ),
  'default exponential histogram': async (values) =>
    exponential(
      await recorded(
        values,
        new PullReader({ aggregationSelector: () => ({ type: AggregationType.EXPONENTIAL_HISTOGRAM }) }),
      ),
    ),
  'otel-sketch': async (values) => {
    const sketch = await ours(values);
    return (q) => sketch.quantile(q);
  },
};

const random = seeded(1);
const workloads = {
  'Lognormal, median 50 ms': random.latency,
  'Cache hits at 0.2 ms, misses at 50 ms, and 2% timeouts at 3 s': () => {
    const draw = random.uniform();
    if (draw < 0.02) return 3 + random.uniform() / 100;
    return draw < 0.7 ? 0.0002 * Math.exp(random.normal() / 4) : random.latency();
  },
};

const panels = [];
for (const [title, draw] of Object.entries(workloads)) {
  const values = times(1_000_000, draw);
  const ascending = sorted(values);
  const rows = [];
  for (const [name, build] of Object.entries(contenders)) {
    const quantile = await build(values);
    rows.push([
      name,
      ...Object.values(QUANTILES).map((q) => 100 * Math.abs(quantile(q) / exactQuantile(ascending, q) - 1)),
    ]);
  }
  table(`${title}: error in %`, ['histogram', ...Object.keys(QUANTILES)], rows);
  panels.push({ title, rows });
}
writeFileSync(new URL('../docs/accuracy.svg', import.meta.url), errorChart(panels, Object.keys(QUANTILES)));

const hosts = [...times(9, () => [100_000, 1]), [50_000, 10]].map(([size, slowness]) =>
  times(size, () => random.latency() * slowness),
);
const truth = exactQuantile(sorted(hosts.flat()), 0.99);
const merged = new Sketch();
for (const values of hosts) merged.merge(await ours(values));
const estimates = {
  'all values, sorted': truth,
  "the average of the hosts' exact p99s":
    total(hosts.map((values) => exactQuantile(sorted(values), 0.99))) / hosts.length,
  'merged sketches': merged.quantile(0.99),
};
table(
  'Nine equal hosts, and one with half their traffic that is ten times as slow',
  ['p99 from', 'ms', 'error'],
  Object.entries(estimates).map(([name, p99]) => [name, p99 * 1000, `${figure(100 * (p99 / truth - 1))}%`]),
);
