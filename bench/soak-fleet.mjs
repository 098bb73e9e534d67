// The senders of the soak, which come and go, and the exact totals of what they have sent.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { dattssSink, otlpSink, statsumSink } from 'otel-sketch';
import { CUMULATIVE_COUNTER, postOtlp, postStatsum } from '../test/support/bodies.mjs';
import { seeded, times } from '../test/support/random.mjs';
import { instrumented, resourceOf } from '../test/support/sdk.mjs';
import { scope } from './server-kit.mjs';

const HOSTS = 6;
const PATIENCE_MILLIS = 180_000;
const SINKS = [statsumSink, dattssSink, otlpSink];

/** Sends the same request until it is taken, as a sender with a queue does. */
async function insist(send) {
  for (const end = performance.now() + PATIENCE_MILLIS; ; await sleep(100)) {
    const { status, text } = await send().catch((error) => ({ status: 503, text: error.message }));
    if (status === 200) return;
    if (status !== 503 || performance.now() > end) throw new Error(`${status} ${text}`);
  }
}

export class Fleet {
  /** By the name of each counter. */
  totals = { hits: 0, plain: 0, jobs: 0, daemon: 0 };
  /** Each value of the histogram `wait`, with its time. */
  waits = [];
  #random = seeded(1);
  #hostsStarted = 0;
  #daemonStart = Date.now();

  /** Senders are spread over the servers at `urls`. */
  constructor(urls) {
    this.urls = urls;
    this.hosts = times(HOSTS, () => this.#newHost());
  }

  /** Replaces the oldest host, and has every sender report. */
  async report(hour) {
    await this.#end(this.hosts.shift());
    this.hosts.push(this.#newHost());
    await Promise.all([...this.hosts.map((host) => this.#flush(host, hour)), this.#sendOthers(hour)]);
  }

  async stop() {
    for (const host of this.hosts) await this.#end(host);
  }

  #newHost() {
    const number = this.#hostsStarted++;
    const t = scope();
    const app = instrumented(t, {
      sinks: [SINKS[number % SINKS.length]({ endpoint: this.urls[number % this.urls.length] })],
      resource: resourceOf({ 'service.name': 'shop', 'host.name': `web${number}` }),
      exportTimeoutMillis: PATIENCE_MILLIS,
    });
    app.meter.createUpDownCounter('open').add(10);
    return { ...app, t };
  }

  async #end({ provider, t }) {
    await provider.shutdown();
    await t.end();
  }

  #flush({ meter, provider }, hour) {
    for (let n = 0; n < 50; n++) {
      const value = Math.ceil(this.#random.latency() * 1000);
      meter.createHistogram('wait').record(value, { route: n % 5 });
      meter.createCounter('hits').add(1, { route: n % 5 });
      this.waits.push({ time: Date.now(), value });
      this.totals.hits++;
    }
    // Attributes and names that are in use for a day, and never again.
    const day = Math.floor(hour / 24);
    meter.createHistogram('deploy.wait').record(hour, { version: day });
    meter.createCounter(`experiment${day}`).add(1);
    return provider.forceFlush();
  }

  /** A plain statsum client, and stock OTLP senders: a job that runs anew each time, and a daemon that never ends. */
  async #sendOthers(hour) {
    const [url, end] = [this.urls[hour % this.urls.length], Date.now()];
    const headers = { 'x-statsum-request-id': randomUUID() };
    this.totals.plain += 2;
    await insist(() => postStatsum(url, { counters: [{ k: 'plain', v: 2 }] }, headers));
    const sendTotal = (name, start, asDouble) =>
      insist(() =>
        postOtlp(url, name, 'sum', CUMULATIVE_COUNTER, [{ start, end, asDouble }], { 'service.name': name }),
      );
    this.totals.jobs += 3;
    await sendTotal('jobs', end - 1000, 3);
    this.totals.daemon += 5;
    await sendTotal('daemon', this.#daemonStart - 1000, this.totals.daemon);
  }
}
