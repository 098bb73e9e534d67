// SDK 1 takes an aggregation as an object that creates aggregators, and SDK 2 and 3 as plain options. The provider
// may be of another SDK than our own copy, so ours are both at once.
import * as sdk from '@opentelemetry/sdk-metrics';
import type { Collector } from './internals';

/** An aggregation or an aggregator. Its type differs between SDKs, or is not public. */
// biome-ignore lint/suspicious/noExplicitAny: it must be assignable to types that cannot be named here.
export type OfAnySdk = any;

/** `AggregationType`, which SDK 1 does not have. */
const TYPES = { Default: 0, Drop: 1, Sum: 2 };

/** @internal One of the SDK's own aggregations. */
export function stockAggregation(name: keyof typeof TYPES): OfAnySdk {
  const type = TYPES[name];
  return { type, createAggregator: (descriptor: unknown) => ofOurSdk(name).createAggregator(descriptor) };
}

/** SDK 2 and 3 export no aggregation, but make one for a View. Its aggregators work in any SDK. */
function ofOurSdk(name: keyof typeof TYPES): OfAnySdk {
  const ofSdk1 = Reflect.get(sdk, 'Aggregation')?.[name]();
  if (ofSdk1) return ofSdk1;
  const provider = new sdk.MeterProvider({
    views: [{ instrumentName: 'any', aggregation: { type: TYPES[name] } } as OfAnySdk],
  });
  return (provider as unknown as Collector)._sharedState.viewRegistry._registeredViews[0].aggregation;
}
