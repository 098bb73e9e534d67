import type { Meter } from '@opentelemetry/api';
import type { SinkStats } from '../delivery/stats';

export function observeStats(meter: Meter, read: () => Record<string, SinkStats>): void {
  const unit = '{point}';
  const points = meter.createObservableCounter('otel_sketch.points', {
    unit,
    description: 'Points by what became of them',
  });
  const waiting = meter.createObservableGauge('otel_sketch.pending', {
    unit,
    description: 'Points not yet delivered',
  });
  meter.addBatchObservableCallback(
    (result) => {
      for (const [sink, { pending, dropped, lastError: _, ...outcomes }] of Object.entries(read())) {
        result.observe(waiting, pending, { sink });
        for (const [outcome, count] of Object.entries(outcomes))
          result.observe(points, count, { sink, outcome });
        for (const [reason, count] of Object.entries(dropped)) {
          result.observe(points, count, { sink, outcome: 'dropped', reason });
        }
      }
    },
    [points, waiting],
  );
}
