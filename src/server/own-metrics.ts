import type { Upkeep } from './fold/upkeep';
import type { Forwarder } from './forward/forwarder';
import type { Health } from './health';
import type { Access } from './http/access';
import type { Listener } from './http/listener';
import type { Exposition } from './read/exposition';
import type { Intake } from './take/intake';

export interface Parts {
  listener: Listener;
  access: Access;
  intake: Intake;
  upkeep: Upkeep;
  forwarders: readonly Forwarder[];
  health: Health;
}

/** What this server has done since it started. docs/operating.md lists them. */
export async function addOwnMetrics(exposition: Exposition, parts: Parts): Promise<void> {
  const { listener, access, intake, upkeep, forwarders, health } = parts;
  const { store, folding, forwarding } = await health.condition();
  const add = (type: 'counter' | 'gauge', name: string, value: number | undefined, labels = {}): void =>
    exposition.add(type, `otel_sketch_server_${name}`, labels, {}, [['', value]]);
  for (const [answer, count] of listener.answered) {
    const [route, status] = answer.split(' ');
    add('counter', 'requests', count, { route, status });
  }
  const { duplicates, ...points } = intake.counts;
  add('counter', 'duplicate_requests', duplicates);
  for (const [outcome, count] of Object.entries(points)) add('counter', 'points', count, { outcome });
  for (const { name: sink, courier } of forwarders) {
    const { delivered, uncertain, dropped } = courier.stats;
    for (const [outcome, count] of Object.entries({ delivered, uncertain, refused: dropped.refused })) {
      add('counter', 'forwarded_points', count, { sink, outcome });
    }
    add('gauge', 'forwarding_fails', courier.failure ? 1 : 0, { sink });
  }
  for (const { sink, lagSeconds } of forwarding) add('gauge', 'forwarding_lag_seconds', lagSeconds, { sink });
  add('gauge', 'store_writable', store.isWritable ? 1 : 0);
  add('gauge', 'store_bytes', store.bytes);
  add('gauge', 'set_aside', store.setAside);
  add('gauge', 'fold_lag_seconds', folding.lagSeconds);
  add('counter', 'fold_failures', folding.failures);
  add('counter', 'previous_secret_requests', access.previousSecretUses);
  add('gauge', 'live_series', intake.live.seriesCount);
  add('counter', 'folds', upkeep.passes);
  add('counter', 'fold_seconds', upkeep.busyMillis / 1000);
  add('counter', 'cpu_seconds', (process.cpuUsage().user + process.cpuUsage().system) / 1e6);
  add('gauge', 'resident_bytes', process.memoryUsage.rss());
}
