import { metrics } from '@opentelemetry/api';
import { MeterProvider } from '@opentelemetry/sdk-metrics';

console.log(metrics.setGlobalMeterProvider(new MeterProvider()));
metrics.getMeter('app').createCounter('jobs').add(3);
