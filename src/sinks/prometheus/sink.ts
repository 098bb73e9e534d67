import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Batch } from '../../aggregate/batch';
import { warn } from '../../delivery/log';
import { type Attempt, type Sink, type SinkOptions, type Supplier, sending } from '../../delivery/sink';
import { later } from '../../util/loop';
import { inSlices } from '../../util/slices';
import { run, type Task } from '../../util/tasks';
import { messageOf } from '../../util/text';
import { Families, targetInfo } from './families';
import { loadProtobuf } from './format';
import type { Listener } from './listener';
import type { PrometheusOptions } from './options';
import { respond } from './respond';
import type { Delivery, Reading, Series } from './series';
import { Zeros } from './zeros';

const MAX_SCRAPES_AT_ONCE = 16;
/** The part of the scraper's timeout that collecting may take. The rest is for the answer. */
const COLLECTING_SHARE = 0.8;
/** A process that ends sooner does not pay for the protobuf library. */
const LOAD_AFTER_MILLIS = 500;

/** The options of `prometheusSink`. */
export interface PrometheusSinkOptions extends SinkOptions, PrometheusOptions {
  /** The default is `OTEL_EXPORTER_PROMETHEUS_HOST`, or else every interface. */
  host?: string;
  /** The default is `OTEL_EXPORTER_PROMETHEUS_PORT`, or else 9464. */
  port?: number;
  /** For several processes on one host: each takes the first that is free of so many ports, from `port` on. */
  ports?: number;
  /** The default is `/metrics`. */
  path?: string;
  /** False opens no port. Mount the sink's `handler` in a server of your own. */
  listen?: boolean;
  /** Shows a new counter or histogram at zero in its first scrape, so that `increase()` sees its first values. */
  zeroFirst?: boolean;
  /** Gives OpenMetrics a `_created` sample for each counter and histogram. Protobuf has that time in any case. */
  createdSamples?: boolean;
}

/** A sink that Prometheus scrapes. */
export interface PrometheusSink extends Sink {
  /** Answers a scrape, whatever its path, given the request and response of `node:http`. It needs no `this`. */
  handler(
    request: { headers: object },
    response: { writeHead(status: number): { end(text: string): unknown } },
  ): void;
}

/** @internal */
export function createPrometheusSink(options: PrometheusSinkOptions): PrometheusSink {
  const target = new Target(options);
  return {
    name: 'prometheus',
    heartbeat: 'always',
    takesEnds: true,
    attach: (supplier) => target.attach(supplier),
    send: sending((batch, attempt) => target.take(batch, attempt)),
    // The public types name nothing of Node's, so that they compile without its type definitions.
    handler: (request, response) => target.handle(request as IncomingMessage, response as ServerResponse),
    close: () => target.close(),
  };
}

/** What Prometheus calls a target: the series of this process, and the way to ask for them. */
class Target {
  private readonly families: Families;
  private readonly zeros: Zeros;
  private supplier: Supplier | undefined;
  private listener: Listener | undefined;
  private info: Series | undefined;
  private loading: Promise<void> | undefined;
  private cancelLoad: (() => void) | undefined;
  private scrapes = 0;
  private isClosed = false;

  constructor(private readonly options: PrometheusSinkOptions) {
    this.families = new Families(options);
    this.zeros = new Zeros(options.zeroFirst ?? false);
  }

  attach(supplier: Supplier): void {
    this.supplier = supplier;
    this.cancelLoad = later(() => this.load(), LOAD_AFTER_MILLIS);
    this.listen();
  }

  *take({ source, aggregates }: Batch, attempt: Attempt): Task {
    const { families } = this;
    // Inside a sink of the user's it is never attached, and shows what it was last sent.
    if (aggregates.length > 0) this.listen();
    const causes: string[] = [];
    const refuse = (cause: string): number => causes.push(cause);
    if (!this.options.withoutTargetInfo) {
      const info = families.add(targetInfo(source.resource, Date.now()), () => {});
      if (this.info && this.info !== info) families.end(this.info);
      this.info = info;
    }
    const wasFull = families.isFull;
    yield inSlices(aggregates, (aggregate) => families.add(aggregate, refuse));
    yield inSlices(families.endIdle(Date.now()), (series) => this.zeros.noteIdle(series));
    if (causes.length > 0) attempt.drop(causes.length, causes[0]);
    if (families.isFull && !wasFull)
      this.report('full', 'it holds maxSeries series, so new ones are counted in overflow series');
  }

  handle(request: IncomingMessage, response: ServerResponse): void {
    void run(this.answer(request, response));
  }

  close(): void {
    this.isClosed = true;
    this.cancelLoad?.();
    this.listener?.close();
  }

  /** A failure shows in the scrape that needs the library. */
  private load(): Promise<void> {
    this.loading ??= run(loadProtobuf()).catch(() => {});
    return this.loading;
  }

  private listen(): void {
    const { host, port = 0, ports = 1, path = '/metrics', listen = true } = this.options;
    if (this.listener || this.isClosed || !listen) return;
    const route = (request: IncomingMessage, response: ServerResponse): void => {
      if (request.url?.split('?')[0] === path) this.handle(request, response);
      else response.writeHead(404).end();
    };
    const { Listener }: typeof import('./listener') = require('./listener');
    this.listener = new Listener({ host, port, ports }, route, (message) => this.report('listen', message));
  }

  private *answer(request: IncomingMessage, response: ServerResponse): Task {
    this.scrapes++;
    try {
      if (request.method !== 'GET' && request.method !== 'HEAD') {
        response.writeHead(405, { allow: 'GET, HEAD' }).end();
      } else if (this.scrapes > MAX_SCRAPES_AT_ONCE) {
        response.writeHead(503).end(`There are ${MAX_SCRAPES_AT_ONCE} scrapes under way.\n`);
      } else {
        if (request.headers.accept?.includes('protobuf')) yield this.load();
        yield this.supplier?.catchUp(collectingMillis(request));
        const scrape: Delivery = { hasArrived: false };
        const read = (series: Series): Reading => this.read(series, scrape);
        scrape.hasArrived = yield* respond(request, response, this.families, { ...this.options, read });
      }
    } catch (error) {
      this.report('scrape', `a scrape failed: ${messageOf(error)}`);
      // A body that merely ended early would be taken for whole, and its missing series for ended.
      response.destroy?.();
    } finally {
      this.scrapes--;
    }
  }

  private read(series: Series, scrape: Delivery): Reading {
    const reading = this.zeros.read(series);
    if (reading === series && !series.isDelivered) series.delivery = scrape;
    return reading;
  }

  private report(topic: string, message: string): void {
    if (this.supplier) this.supplier.report(topic, message);
    else warn(`prometheus: ${message}`);
  }
}

function collectingMillis({ headers }: IncomingMessage): number {
  const seconds = Number(headers['x-prometheus-scrape-timeout-seconds']);
  return seconds > 0 ? seconds * 1000 * COLLECTING_SHARE : Infinity;
}
