// The real things that act out a story: our reader, the stock SDK with its OTLP exporters, and the server.
import assert from 'node:assert/strict';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as json from '@opentelemetry/exporter-metrics-otlp-http';
import * as protobuf from '@opentelemetry/exporter-metrics-otlp-proto';
import { AggregationType, MeterProvider, PeriodicExportingMetricReader } from '@opentelemetry/sdk-metrics';
import { SketchMetricReader, statsumSink } from 'otel-sketch';
import { serve } from 'otel-sketch/server';
import { resourceOf, view } from '../support/sdk.mjs';

const METHODS = { Counter: 'add', UpDownCounter: 'add', Histogram: 'record', Gauge: 'record' };
const HISTOGRAMS = {
  fine: { type: AggregationType.EXPONENTIAL_HISTOGRAM, options: { maxSize: 3072 } },
  coarse: { type: AggregationType.EXPONENTIAL_HISTOGRAM, options: { maxSize: 20 } },
  explicit: { type: AggregationType.DEFAULT },
};

function ourReader({ interval, limit }, endpoint, onError) {
  return new SketchMetricReader({
    sinks: [statsumSink({ endpoint })],
    exportIntervalMillis: interval,
    exitTimeoutMillis: 0,
    cardinalityLimits: limit && { default: limit, gauge: 2000 },
    onError,
  });
}

function stockReader({ interval, sends, encoding, buckets }, endpoint) {
  const exporter = new { json, protobuf }[encoding].OTLPMetricExporter({
    url: `${endpoint}/v1/metrics`,
    temporalityPreference: json.AggregationTemporalityPreference[sends.toUpperCase()],
    aggregationPreference: (type) => HISTOGRAMS[type === 'HISTOGRAM' ? buckets : 'explicit'],
  });
  return new PeriodicExportingMetricReader({ exporter, exportIntervalMillis: interval });
}

/** One run of one process. */
export class Writer {
  #instruments = {};
  #observed = [];
  #overtaken = [];
  #onError = () => {};

  constructor(traits, instruments, network) {
    const { id, sends, host, hasInstanceId, hasView, buckets, limit } = traits;
    this.network = network;
    this.isOurs = sends === 'sketches';
    const reader = this.isOurs
      ? ourReader(traits, network.url, (error) => this.#onError(error))
      : stockReader(traits, network.url);
    // In the SDK, a View overrides the reader's aggregation and its limit.
    const withoutShard = (instrumentName) => ({
      ...view({ instrumentName, keep: ['route'] }),
      aggregation: instrumentName === 'Histogram' ? HISTOGRAMS[buckets] : undefined,
      aggregationCardinalityLimit: instrumentName === 'Gauge' ? undefined : limit,
    });
    this.provider = new MeterProvider({
      readers: [reader],
      views: hasView ? instruments.map(withoutShard) : [],
      resource: resourceOf({
        'service.name': 'shop',
        ...(host && { 'host.name': host }),
        ...(hasInstanceId && { 'service.instance.id': `run-${id}` }),
      }),
    });
    for (const name of instruments) {
      this.#instruments[name] = this.provider.getMeter('fleet')[`create${name}`](name);
      this.#instruments[name].addCallback?.((result) => {
        for (const { instrument, attributes, values } of this.#observed)
          if (instrument === name) result.observe(values[0], attributes);
      });
    }
  }

  record(event) {
    for (const { instrument, attributes, values } of event.values)
      for (const value of values) this.#instruments[instrument][METHODS[instrument]](value, attributes);
  }

  report(event) {
    return this.#send(event, () => this.provider.forceFlush());
  }

  /** What a process has not delivered when it stops in an outage is lost, as if it had been killed. */
  stop(event) {
    return event.fate === 'refused' ? this.kill() : this.#send(event, () => this.provider.shutdown());
  }

  /** Nothing more of it reaches the server. */
  kill() {
    this.#onError = () => {};
    return this.network.carry('lost', () => this.provider.shutdown());
  }

  async #send({ observed, fate }, flush) {
    this.#observed = observed;
    // In an outage our reader's flush goes on trying, so its turn ends with the first failure.
    const flushOrFail = () =>
      new Promise((resolve, reject) => {
        this.#onError = fate === 'refused' ? resolve : reject;
        flush().then(resolve, reject);
      });
    this.#overtaken.push(...(await this.network.carry(fate, flushOrFail)));
    if (fate === 'refused' || fate === 'overtaken') return;
    for (const request of this.#overtaken.splice(0)) await this.network.deliver(request);
  }
}

/** The server, and the backend that it forwards to. */
export class Server {
  forwarded = [];
  isBackendUp = true;
  #problems = [];
  #running;

  constructor({ maxSeries, events }, network, clock) {
    Object.assign(this, { maxSeries, network, clock });
    if (events.some(({ type }) => type === 'stopServer'))
      this.data = mkdtempSync(join(tmpdir(), 'otel-sketch-'));
  }

  get isUp() {
    return this.#running !== undefined;
  }

  async start() {
    const send = ({ aggregates }) => {
      if (!this.isBackendUp) throw new Error('the backend is down');
      this.forwarded.push(...aggregates);
    };
    const log = ({ level, message }) => {
      if (level === 'error' && !message.includes('the backend is down')) this.#problems.push(message);
    };
    const { data, maxSeries } = this;
    const options = { port: 0, data, maxSeries, log, forward: [{ name: 'own', send }], forwardNames: 'otel' };
    this.#running = await this.clock.serversTurn(() => serve(options));
    this.network.serverUrl = this.#running.url;
  }

  async stop() {
    await this.#running?.close();
    this.#running = undefined;
  }

  /** Lets it fold, close windows and forward. */
  async work() {
    await this.clock.wakeServer();
    assert.deepEqual(this.#problems, []);
  }

  async query(parameters) {
    const { body } = await this.network.deliver({ path: `/api/v1/query?${new URLSearchParams(parameters)}` });
    return JSON.parse(body).series;
  }

  async remove() {
    await this.stop();
    if (this.data) rmSync(this.data, { recursive: true });
  }
}
