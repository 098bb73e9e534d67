import { ValueType } from '@opentelemetry/api';
import { isLevel, type Kind } from '../../aggregate/aggregate';
import { SeriesTable } from '../../recording/series-table';
import type { DDSketchAggregation } from '../aggregation';
import { metricOf } from '../convert';
import type { Collector, Instrument, MeterState, Storage, StorageType, View } from './internals';
import { type Reject, SplitStorage, skipNonFinite, TableStorage } from './storage';

const SYNC_INSTRUMENTS: Record<string, { kind: Kind; create: string; method: 'add' | 'record' }> = {
  COUNTER: { kind: 'counter', create: 'createCounter', method: 'add' },
  UP_DOWN_COUNTER: { kind: 'updown', create: 'createUpDownCounter', method: 'add' },
  GAUGE: { kind: 'gauge', create: 'createGauge', method: 'record' },
  HISTOGRAM: { kind: 'histogram', create: 'createHistogram', method: 'record' },
};

const NO_ATTRIBUTES = Object.freeze({});

/** The aggregators of Views that ask for one by name. Those stay the SDK's, and are converted at export. */
const chosenByView = new WeakSet<object>();
/** Older SDKs give a processor that does nothing to instruments without a View too. */
const viewProcessors = new WeakSet<object>();

/**
 * Makes a provider keep this collector's instruments in series tables. It changes instances only, and
 * no other reader's storage. Throws, having changed nothing, if the provider is not as expected.
 */
export function install(producer: unknown, aggregation: DDSketchAggregation, reject: Reject): void {
  const collector = producer as Collector;
  const provider = collector._sharedState;
  const needed = [
    provider?.getMeterSharedState,
    provider?.viewRegistry?.findViews,
    provider?.meterSharedStates?.values,
  ];
  if (needed.some((method) => typeof method !== 'function')) {
    throw new Error('the MeterProvider is built differently');
  }
  const findViews = provider.viewRegistry.findViews.bind(provider.viewRegistry);
  provider.viewRegistry.findViews = (...selection) => findViews(...selection).map(markView);

  const adapted = new WeakSet<MeterState>();
  const adapt = (meter: MeterState): MeterState => {
    if (!adapted.has(meter) && '_registerMetricStorage' in meter)
      adaptMeter(meter, collector, aggregation, reject);
    adapted.add(meter);
    return meter;
  };
  const getMeterSharedState = provider.getMeterSharedState.bind(provider);
  provider.getMeterSharedState = (scope) => adapt(getMeterSharedState(scope));
  for (const meter of provider.meterSharedStates.values()) adapt(meter);
}

function markView(view: View): View {
  viewProcessors.add(view.attributesProcessor);
  if (view.aggregation._resolve) return view;
  const createAggregator: View['aggregation']['createAggregator'] = (descriptor) => {
    // The SDK shares some aggregators with instruments that have no View, so the mark goes on a stand-in.
    const aggregator = Object.create(view.aggregation.createAggregator(descriptor));
    chosenByView.add(aggregator);
    return aggregator;
  };
  return Object.create(view, { aggregation: { value: { createAggregator } } });
}

/** The SDK matches Views and finds duplicates as ever; only the storage that it then constructs is ours. */
function adaptMeter(
  meter: MeterState,
  collector: Collector,
  aggregation: DDSketchAggregation,
  reject: Reject,
): void {
  const register = meter._registerMetricStorage.bind(meter);
  meter._registerMetricStorage = (instrument, Stock) => {
    function OurStorage(...parameters: ConstructorParameters<StorageType>): Storage {
      const [descriptor, aggregator, processor, collectors, viewLimit] = parameters;
      if (!collectors.includes(collector) || chosenByView.has(aggregator)) return new Stock(...parameters);
      const stockFor = (some: Collector[]): Storage =>
        new Stock(descriptor, aggregator, processor, some, viewLimit);
      const kind = SYNC_INSTRUMENTS[descriptor.type]?.kind;
      let ours: Storage;
      if (kind) {
        const metric = metricOf(descriptor, kind, meter._instrumentationScope);
        const table = new SeriesTable(
          metric,
          kind === 'histogram' ? aggregation.sketchOptions : undefined,
          viewLimit,
        );
        ours = new TableStorage(
          descriptor,
          table,
          processor && viewProcessors.has(processor) ? processor : undefined,
          reject,
        );
      } else {
        ours = skipNonFinite(stockFor([collector]), reject);
      }
      const others = collectors.filter((other) => other !== collector);
      return others.length === 0 ? ours : new SplitStorage(collector, ours, stockFor(others));
    }
    return register(instrument, OurStorage as unknown as StorageType);
  };
  for (const { create, method } of Object.values(SYNC_INSTRUMENTS)) {
    const createStock = meter.meter[create].bind(meter.meter);
    meter.meter[create] = (...options) => shortenPath(createStock(...options), method);
  }
}

/**
 * Where a table is all that an instrument writes to, a valid value goes straight to it, past the SDK's
 * reading of the clock and the context. Any other value takes the SDK's way, and gets its warnings.
 */
function shortenPath(instrument: Instrument, method: 'add' | 'record'): Instrument {
  const storage = instrument._writableMetricStorage;
  const checked = instrument[method]?.bind(instrument);
  if (!(storage instanceof TableStorage && checked)) return instrument;
  const lowest = isLevel(storage.table.metric) ? -Infinity : 0;
  const isInteger = instrument._descriptor.valueType === ValueType.INT;
  instrument[method] = (value, attributes, context) => {
    if (typeof value === 'number' && value >= lowest && (!isInteger || Number.isInteger(value))) {
      storage.record(value, attributes ?? NO_ATTRIBUTES, context);
    } else {
      checked(value, attributes, context);
    }
  };
  return instrument;
}
