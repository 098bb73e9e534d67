import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ValueType } from '@opentelemetry/api';
import { AggregationTemporality, MeterProvider } from '@opentelemetry/sdk-metrics';
import { diagnostics, run, script } from '../support/harness.mjs';
import { total } from '../support/numbers.mjs';
import { seeded, times } from '../support/random.mjs';
import { captured, PullReader, view, ways } from '../support/sdk.mjs';

const KEYS = ['a', 'b', 'c', '0', '__proto__', 'constructor', 'otel.metric.overflow'];
const VALUES = [1, '1', true, 'true', 0, -0, '', 1.5, 'null', [1, 2], ['1', 2], '1,2', []];

/** The same entries each time that it is called with the same seed, but never the same object. */
function attributesFor(seed) {
  const random = seeded(seed);
  if (random.below(20) === 0) return undefined;
  const attributes = Object.create(
    random.pick([Object.prototype, Object.prototype, null, { inherited: 1, a: 'inherited' }]),
  );
  for (const key of random
    .shuffled(KEYS.slice(0, random.pick([2, 2, KEYS.length])))
    .slice(0, random.below(4))) {
    const value = structuredClone(random.pick(VALUES.slice(0, random.pick([4, VALUES.length]))));
    Object.defineProperty(attributes, key, { value, enumerable: true, writable: true });
  }
  return attributes;
}

function spoil(attributes = {}) {
  for (const key of Object.keys(attributes)) {
    if (Array.isArray(attributes[key])) attributes[key].push('changed');
    else attributes[key] = 'changed';
  }
}

const INSTRUMENTS = [
  ['createHistogram', 'record', 'h'],
  ['createHistogram', 'record', 'h'],
  ['createHistogram', 'record', 'h', { unit: 'other' }],
  ['createCounter', 'add', 'h'],
  ['createCounter', 'add', 'c'],
  ['createCounter', 'add', 'whole', { valueType: ValueType.INT }],
  ['createHistogram', 'record', 'viewed'],
  ['createCounter', 'add', 'few'],
  ['createGauge', 'record', 'g'],
  ['createUpDownCounter', 'add', 'u'],
];
const views = () => [
  view({ instrumentName: 'viewed', name: 'renamed' }),
  view({ instrumentName: 'viewed', keep: ['a', 'c'] }),
  view({ instrumentName: 'few', aggregationCardinalityLimit: 5 }),
];

async function seriesOf(reader) {
  const metrics = (await reader.collect()).resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
  return metrics
    .flatMap(({ descriptor: { name, unit, type }, dataPoints }) =>
      dataPoints.map(({ attributes, value }) => {
        const entries = Object.entries(attributes).sort(([a], [b]) => (a < b ? -1 : 1));
        return JSON.stringify([
          name,
          unit,
          type,
          entries,
          value.count ?? value,
          value.sum,
          value.min,
          value.max,
        ]);
      }),
    )
    .sort();
}

for (const [name, others] of Object.entries({
  alone: [],
  'beside a stock reader': ['stock'],
  'beside another of ours': ['ours'],
})) {
  test(`${name}, the fast path gives the series and the totals that the SDK gives`, async () => {
    diagnostics();
    // The SDK limits a level's series in each interval, and we in all; so only deltas get a tight limit.
    const limitOf = (type) => (/^(HISTOGRAM|COUNTER)$/.test(type) ? 40 : 2000);
    const make = {
      ours: () => ways.reader({ sinks: [], cardinalityLimits: { histogram: 40, counter: 40 } }).reader,
      stock: () =>
        new PullReader({
          cardinalitySelector: limitOf,
          aggregationTemporalitySelector: (type) =>
            AggregationTemporality[limitOf(type) === 40 ? 'DELTA' : 'CUMULATIVE'],
        }),
    };
    for (let seed = 0; seed < 4; seed++) {
      const [expected, ...actual] = ['stock', 'ours', ...others].map((kind) => make[kind]());
      const [ofSdk, ofOurs] = [[expected], actual].map((readers) => {
        const meter = new MeterProvider({ readers, views: views() }).getMeter('test');
        return INSTRUMENTS.map(([create, method, instrument, options]) => {
          const created = meter[create](instrument, options);
          return (...call) => created[method](...call);
        });
      });
      const random = seeded(seed);
      for (const calls of [2000, 30, 0, 2000, ...times(14, () => 3), 500]) {
        for (let call = 0; call < calls; call++) {
          const [instrument, shape] = [random.below(INSTRUMENTS.length), random.below(400)];
          const value = random.below(50) === 0 ? '7' : (random.below(400) - 20) / 4;
          ofSdk[instrument](value, attributesFor(shape));
          const attributes = attributesFor(shape);
          ofOurs[instrument](value, attributes);
          // The SDK keeps the caller's object, and would show the change. We must show what was recorded.
          if (others[0] !== 'stock') spoil(attributes);
        }
        const series = await seriesOf(expected);
        for (const reader of actual) assert.deepEqual(await seriesOf(reader), series, `seed ${seed}`);
      }
    }
  });
}

test('what is recorded in the middle of a collection counts once', async (t) => {
  const { meter, flush } = captured(t, { cardinalityLimits: { default: 30_000 } });
  const histogram = meter.createHistogram('h');
  let recorded = 0;
  const record = () => histogram.record(1, { id: (recorded++ * 7919) % 20_000 });
  times(20_000, record);
  let timer = setImmediate(function again() {
    times(50, record);
    timer = setImmediate(again);
  });
  const first = await flush();
  clearImmediate(timer);
  assert.ok(recorded > 20_050, 'the collection let the application run');
  assert.equal(total([...first, ...(await flush())].map(({ count }) => count)), recorded);
});

test('an attribute whose getter records too does not lead to another series', async (t) => {
  const { meter, flush } = captured(t);
  const counter = meter.createCounter('c');
  for (const route of ['/a', '/b']) counter.add(1, { route, user: 'x' });
  const nested = {
    route: '/a',
    get user() {
      counter.add(0, { route: '/b', user: 'x' });
      return 'x';
    },
  };
  counter.add(10, nested);
  assert.deepEqual(
    (await flush()).map(({ attributes, sum }) => [attributes.route, sum]),
    [
      ['/a', 11],
      ['/b', 1],
    ],
  );
});

test('at the limit, idle levels make room, but an up-down counter away from zero is kept', async (t) => {
  const { meter, flush } = captured(t, { cardinalityLimits: { default: 3 } });
  const [gauge, updown] = [meter.createGauge('g'), meter.createUpDownCounter('u')];
  for (const id of [0, 1]) {
    gauge.record(5, { id });
    updown.add(id, { id });
  }
  await flush();
  gauge.record(6, { id: 2 });
  updown.add(7, { id: 2 });
  updown.add(8, { id: 3 });
  assert.deepEqual(
    (await flush()).map(({ name, attributes, last }) => `${name} ${attributes.id} ${last}`),
    ['g 2 6', 'u 1 1', 'u 2 7', 'u undefined 8'],
  );
});

test('a million distinct values leave memory bounded, and idle series are let go', async (t) => {
  const source = `
    import { MeterProvider } from '@opentelemetry/sdk-metrics';
    import { SketchMetricReader } from 'otel-sketch';
    let counted = 0;
    const send = ({ aggregates }) => aggregates.forEach(({ count }) => (counted += count));
    const reader = new SketchMetricReader({ sinks: [{ name: 'count', send }], exportIntervalMillis: 3600000 });
    const meter = new MeterProvider({ readers: [reader] }).getMeter('app');
    const [histogram, gauge] = [meter.createHistogram('h'), meter.createGauge('g')];
    const heap = () => (gc(), gc(), process.memoryUsage().heapUsed / 1e6);
    const sizes = [heap()];
    for (let id = 1; id <= 1e6; id++) {
      histogram.record(id, id % 2 ? { id: 'user' + id } : { ['key' + id]: 1 });
      if (id % 20 === 0) gauge.record(id, { id });
      if (id % 20000 === 0) await reader.forceFlush();
      if (id % 500000 === 0) sizes.push(heap());
    }
    for (let idle = 0; idle < 14; idle++) await reader.forceFlush();
    console.log(JSON.stringify([counted, ...sizes, heap()]));`;
  const [counted, empty, halfway, full, idle] = JSON.parse(
    (await run(t, ['--expose-gc', ...script(source)])).stdout,
  );
  assert.equal(counted, 1_050_000);
  assert.ok(full - empty < 25 && full - halfway < 5, `${[empty, halfway, full]} MB`);
  assert.ok(idle < full - 0.7, `${full} and then ${idle} MB`);
});

// Each changes the SDK's own classes as a release might, and the SDK itself goes on working.
const ALTERATIONS = {
  'a method is renamed': `
    meterState._createStorage = meterState._registerMetricStorage;
    delete meterState._registerMetricStorage;
    for (const name of ['registerMetricStorage', 'registerAsyncMetricStorage']) {
      const original = meterState[name];
      meterState[name] = function (descriptor) {
        return original.call(Object.create(this, { _registerMetricStorage: { value: this._createStorage } }), descriptor);
      };
    }`,
  'the arguments of a storage change': `
    const register = meterState._registerMetricStorage;
    meterState._registerMetricStorage = function (descriptor, Storage) {
      const wrapped = function (d, a, p, collectors, l) { return new Storage(d, a, p, new Set(collectors), l); };
      return register.call(this, descriptor, wrapped);
    };`,
};

for (const [name, alteration] of Object.entries(ALTERATIONS)) {
  test(`when ${name} in the SDK, it says so once and the public API gives the right numbers`, async (t) => {
    const source = `
      const { MeterProvider } = require('@opentelemetry/sdk-metrics');
      const meterState = Object.getPrototypeOf(new MeterProvider().getMeter('x')._meterSharedState);
      ${alteration}
      const { SketchMetricReader } = require('otel-sketch');
      const send = ({ aggregates }) => aggregates.forEach(({ sum, sketch }) => console.log(reader.mode, sum, sketch?.quantile(0.5).toFixed()));
      const reader = new SketchMetricReader({ sinks: [{ name: 'print', send }] });
      const meter = new MeterProvider({ readers: [reader] }).getMeter('app');
      for (let value = 1; value <= 101; value++) meter.createHistogram('h').record(value, { a: 1 });
      meter.createCounter('c').add(3);
      reader.shutdown();`;
    const { stdout, stderr } = await run(t, ['-e', source]);
    assert.equal(stdout, 'public-api 5151 51\npublic-api 3 undefined\n');
    assert.match(stderr, /^otel-sketch: this version of @opentelemetry\/sdk-metrics .*public API.*\n$/);
  });
}
