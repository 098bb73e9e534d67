// Node's runtime metrics from the stock instrumentation, and the toolkit, through one reader.
import { setTimeout as sleep } from 'node:timers/promises';
import { RuntimeNodeInstrumentation } from '@opentelemetry/instrumentation-runtime-node';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { consoleSink, SketchMetricReader } from 'otel-sketch';
import { createMetrics } from 'otel-sketch/toolkit';

const reader = new SketchMetricReader({ sinks: [consoleSink({ filter: ['nodejs.eventloop.*', 'jobs'] })] });
const provider = new MeterProvider({ readers: [reader] });
const runtime = new RuntimeNodeInstrumentation();
runtime.setMeterProvider(provider);
runtime.enable();

createMetrics({ reader }).marker('jobs').mark();
await sleep(200);
await provider.shutdown();
