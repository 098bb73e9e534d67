// An application with its own MeterProvider, of any SDK from 1.30 on, with an instrument of each kind and two Views.
// WAY says how it gets otel-sketch. It prints the reader's mode, if it has our reader.
const { metrics } = require('@opentelemetry/api');
const sdk = require('@opentelemetry/sdk-metrics');
const { DDSketchAggregation, SketchMetricExporter, SketchMetricReader } = require('otel-sketch');

const { WAY } = process.env;

/** SDK 1 has a class for a View, and later ones take options. */
function view({ keys, ...options }) {
  if (sdk.View) return new sdk.View({ ...options, attributeKeys: keys });
  return { ...options, attributesProcessors: keys && [sdk.createAllowListAttributesProcessor(keys)] };
}

const readers = [];
if (WAY === 'reader') readers.push(new SketchMetricReader());
if (WAY === 'exporter')
  readers.push(new sdk.PeriodicExportingMetricReader({ exporter: new SketchMetricExporter() }));
const provider = new sdk.MeterProvider({
  readers,
  views: [
    view({ instrumentName: 'raw', name: 'viewed', keys: ['route'] }),
    view({ instrumentName: 'asked', aggregation: new DDSketchAggregation() }),
  ],
});
metrics.setGlobalMeterProvider(provider);

const meter = metrics.getMeter('app');
for (const name of ['histogram', 'raw', 'asked']) {
  const histogram = meter.createHistogram(name);
  for (let value = 1; value <= 1000; value++) histogram.record(value, { route: '/a', user: `u${value % 2}` });
}
const counter = meter.createCounter('counter');
const upDown = meter.createUpDownCounter('up_down');
const gauge = meter.createGauge('gauge');
for (const amount of [3, 4]) counter.add(amount);
for (const amount of [10, -4]) upDown.add(amount);
for (const level of [9, 5]) gauge.record(level);
meter.createObservableCounter('observed_counter').addCallback((result) => result.observe(11));
meter.createObservableUpDownCounter('observed_up_down').addCallback((result) => result.observe(-12));
meter.createObservableGauge('observed_gauge').addCallback((result) => result.observe(13));

if (WAY === 'reader') console.log(readers[0].mode);
void provider.forceFlush();
