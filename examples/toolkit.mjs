// Metrics with no OTel calls.
import { setTimeout as sleep } from 'node:timers/promises';
import { consoleSink } from 'otel-sketch';
import { createMetrics } from 'otel-sketch/toolkit';

const metrics = createMetrics({ sinks: [consoleSink()], prefix: 'shop' });
const db = metrics.withPrefix('db').withAttributes({ table: 'orders' });
const rows = db.counter('rows').bind({ operation: 'select' });
const query = db.timer('query').wrap(async (limit) => {
  await sleep(limit / 10);
  rows.add(limit);
});
metrics.addCollector((view) => view.gauge('heap', { unit: 'By' }).set(process.memoryUsage().heapUsed));

for (const limit of [10, 50, 200]) await query(limit);
await metrics.shutdown();
