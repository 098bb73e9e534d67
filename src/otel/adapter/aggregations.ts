// SDK 1 takes aggregations and Views as objects of its classes, and SDK 2 and 3 as plain options.
import * as sdk from '@opentelemetry/sdk-metrics';

/** An aggregation or an aggregator. Its type differs between SDKs, or is not public. */
// biome-ignore lint/suspicious/noExplicitAny: it must be assignable to types that cannot be named here.
export type OfAnySdk = any;

/** @internal One of the SDK's own aggregations. */
export function stockAggregation(name: 'Default' | 'Drop' | 'Sum'): OfAnySdk {
  return (
    Reflect.get(sdk, 'Aggregation')?.[name]() ?? {
      type: Reflect.get(sdk.AggregationType, name.toUpperCase()),
    }
  );
}

/** @internal */
export function viewOf(options: object): OfAnySdk {
  const View = Reflect.get(sdk, 'View');
  return View ? new View(options) : options;
}
