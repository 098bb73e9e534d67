// A sink of your own. It gets the outbox for free: order, retries, merging in an outage, and the spool.
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { SketchMetricReader } from 'otel-sketch';

const slowRoutes = {
  name: 'slow-routes',
  filter: ['http.*'],
  // Throw or reject, and the same batch comes again.
  async send({ aggregates }) {
    for (const { attributes, sketch } of aggregates) {
      if (sketch?.quantile(0.99) > 0.5)
        console.log(`${attributes.route}: p99 is ${sketch.quantile(0.99).toFixed(2)} s`);
    }
  },
};

const provider = new MeterProvider({ readers: [new SketchMetricReader({ sinks: [slowRoutes] })] });
const duration = provider.getMeter('example').createHistogram('http.duration', { unit: 's' });
for (let n = 1; n <= 100; n++) {
  duration.record(n / 100, { route: '/search' });
  duration.record(n / 1000, { route: '/' });
}
await provider.shutdown();
