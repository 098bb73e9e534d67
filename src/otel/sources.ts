import type { CollectionResult, MetricProducer, ScopeMetrics } from '@opentelemetry/sdk-metrics';
import type { Feeder } from '../delivery/pipeline';
import { within } from '../delivery/time';
import { allSettled, run, type Task, wait } from '../util/tasks';
import { collect, hasInstruments, mayCollectLater } from './adapter/collect';
import { readMetrics } from './metric-data';

/** A producer gets a little longer than it is told, to hand over what it has by then. */
const PRODUCER_GRACE = 1.1;

/** One that does not say is taken to need the event loop. */
export type Producer = MetricProducer & Partial<Pick<Feeder, 'needsEventLoop'>>;

/** Where a reader's metrics come from: its provider, any provider that it had before, and other producers. */
export class Sources {
  /** That of the provider in use, which gives the resource. */
  collector: MetricProducer | undefined;
  /** The collectors in whose providers the fast path is installed. */
  readonly adapted = new Set<MetricProducer>();
  /** What came from the provider in use, which its other readers see too. */
  readonly ofProvider = new WeakSet<ScopeMetrics>();

  constructor(readonly producers: Set<Producer>) {}

  /** Whether it is known that no instrument has been created. */
  get isBare(): boolean {
    return this.adapted.size > 0 && ![...this.adapted].some(hasInstruments);
  }

  get needsEventLoop(): boolean {
    return this.all().some((producer) =>
      this.adapted.has(producer) ? mayCollectLater(producer) : (producer.needsEventLoop?.() ?? true),
    );
  }

  /** A producer that fails or hangs costs its own metrics alone. */
  *collect(timeoutMillis: number): Task<CollectionResult> {
    if (!this.collector)
      throw new Error(
        'the reader is in no MeterProvider: pass it in `readers`, which needs SDK 1.30 or newer',
      );
    const [own, ...others] = yield* allSettled(
      this.all().map((each) => run(this.collectFrom(each, timeoutMillis))),
    );
    if (!own.isOk) throw own.error;
    const { resourceMetrics, errors } = own.value;
    for (const scope of resourceMetrics.scopeMetrics) this.ofProvider.add(scope);
    for (const other of others) {
      errors.push(...(other.isOk ? other.value.errors : [other.error]));
      if (other.isOk) resourceMetrics.scopeMetrics.push(...other.value.resourceMetrics.scopeMetrics);
    }
    return own.value;
  }

  private all(): Producer[] {
    return this.collector ? [this.collector, ...this.producers] : [...this.producers];
  }

  private *collectFrom(producer: MetricProducer, timeoutMillis: number): Task<CollectionResult> {
    const isAdapted = this.adapted.has(producer);
    const collecting = run(
      isAdapted ? collect(producer, timeoutMillis) : wait(producer.collect({ timeoutMillis })),
    );
    // A provider keeps to the timeout by itself, and what it has collected exists nowhere else.
    const isProvider = isAdapted || producer === this.collector;
    const { resourceMetrics, errors = [] } = yield* wait(
      isProvider ? collecting : within(collecting, timeoutMillis * PRODUCER_GRACE, tooLate),
    );
    const scopeMetrics = yield* readMetrics(resourceMetrics.scopeMetrics);
    return { resourceMetrics: { ...resourceMetrics, scopeMetrics }, errors };
  }
}

function tooLate(): never {
  throw new Error('a MetricProducer took too long');
}
