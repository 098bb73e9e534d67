import { ValueType } from '@opentelemetry/api';
import { isLevel, type Kind } from '../../aggregate/aggregate';
import { AttributeIndex } from '../../recording/attribute-index';
import { ObservedTable } from '../../recording/observed-table';
import { SeriesTable } from '../../recording/series-table';
import { metricOf } from '../convert';
import type { Collector, Instrument, MeterState, Storage, StorageType, View } from './internals';
import { ObservedStorage, type Recording, SplitStorage, TableStorage } from './storage';

const SYNC_INSTRUMENTS: Record<string, { kind: Kind; create: string; method: 'add' | 'record' }> = {
  COUNTER: { kind: 'counter', create: 'createCounter', method: 'add' },
  UP_DOWN_COUNTER: { kind: 'updown', create: 'createUpDownCounter', method: 'add' },
  GAUGE: { kind: 'gauge', create: 'createGauge', method: 'record' },
  HISTOGRAM: { kind: 'histogram', create: 'createHistogram', method: 'record' },
};

/** With the SDK's `AggregatorKind` that each has by default. */
const OBSERVABLES: Record<string, { kind: Kind; aggregator: number }> = {
  OBSERVABLE_COUNTER: { kind: 'counter', aggregator: 1 },
  OBSERVABLE_UP_DOWN_COUNTER: { kind: 'updown', aggregator: 1 },
  OBSERVABLE_GAUGE: { kind: 'gauge', aggregator: 2 },
};

/** Instruments that a meter creates one after another mostly get the same attributes. */
const TABLES_AN_INDEX = 6;

const NO_ATTRIBUTES = Object.freeze({});

/** The aggregators of Views that ask for one by name. Those stay the SDK's, and are converted at export. */
const chosenByView = new WeakSet<object>();
/** Older SDKs give a processor that does nothing to instruments without a View too. */
const viewProcessors = new WeakSet<object>();

/**
 * Makes a provider keep this collector's instruments in series tables. It changes instances only, and
 * no other reader's storage. Throws, having changed nothing, if the provider is not as expected.
 */
export function install(producer: unknown, recording: Recording): void {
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
    if (!adapted.has(meter) && '_registerMetricStorage' in meter) adaptMeter(meter, collector, recording);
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
function adaptMeter(meter: MeterState, collector: Collector, recording: Recording): void {
  const register = meter._registerMetricStorage.bind(meter);
  let index = new AttributeIndex(TABLES_AN_INDEX);
  const indexWithSeat = (): AttributeIndex => {
    if (!index.hasFreeSeat) index = new AttributeIndex(TABLES_AN_INDEX);
    return index;
  };
  meter._registerMetricStorage = (instrument, Stock) => {
    function OurStorage(...parameters: ConstructorParameters<StorageType>): Storage {
      const [descriptor, aggregator, processor, collectors, viewLimit] = parameters;
      const observable = OBSERVABLES[descriptor.type];
      const kind = (observable ?? SYNC_INSTRUMENTS[descriptor.type])?.kind;
      // A View that names an observable's usual aggregation asks for nothing that we do not do.
      const isLeftToSdk =
        chosenByView.has(aggregator) && !(observable && aggregator.kind === observable.aggregator);
      if (!kind || isLeftToSdk || !collectors.includes(collector)) return new Stock(...parameters);
      const metric = metricOf(descriptor, kind, meter._instrumentationScope);
      const ofView = processor && viewProcessors.has(processor) ? processor : undefined;
      const sketchOptions = kind === 'histogram' ? recording.sketchOptions : undefined;
      const ours = observable
        ? new ObservedStorage(descriptor, new ObservedTable(metric, viewLimit), ofView, recording)
        : new TableStorage(
            descriptor,
            new SeriesTable(metric, sketchOptions, viewLimit, indexWithSeat()),
            ofView,
            recording,
          );
      const others = collectors.filter((other) => other !== collector);
      return others.length === 0
        ? ours
        : new SplitStorage(collector, ours, new Stock(descriptor, aggregator, processor, others, viewLimit));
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
