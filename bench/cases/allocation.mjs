// Bytes allocated by a record on a known series. Run with a young generation that needs no collection.
import assert from 'node:assert/strict';
import { GCProfiler } from 'node:v8';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { createMetrics } from 'otel-sketch/toolkit';
import { PullReader, ways } from '../../test/support/sdk.mjs';
import { httpAttributes, latencies, SIZE } from '../workload.mjs';

const reader = process.argv[2] === 'stock' ? new PullReader() : ways.reader({ sinks: [] }).reader;
const isBound = process.argv[2] === 'bound';
const histogram = isBound
  ? createMetrics({ sinks: [] }).timer('t').bind({ route: '/' })
  : new MeterProvider({ readers: [reader] }).getMeter('bench').createHistogram('m');
// Made beforehand, and the values boxed, so that the caller allocates nothing either.
const attributes = Array.from({ length: SIZE }, (_, call) => (isBound ? undefined : httpAttributes(call)));
const values = [undefined, ...latencies];
const run = () => {
  for (let call = 0; call < SIZE; call++) histogram.record(values[call + 1], attributes[call]);
};
const used = () => process.memoryUsage().heapUsed + process.memoryUsage().arrayBuffers;

for (let pass = 0; pass < 40; pass++) run();
globalThis.gc();
const profiler = new GCProfiler();
profiler.start();
const before = used();
run();
const bytes = (used() - before) / SIZE;
assert.equal(profiler.stop().statistics.length, 0, 'a collection would hide allocations');
console.log(JSON.stringify({ bytes }));
