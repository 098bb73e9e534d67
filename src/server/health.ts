// How the server is doing, for probes and for its own metrics.
import type { Upkeep } from './fold/upkeep';
import type { Forwarder } from './forward/forwarder';
import { type Answer, json, type Route } from './http/route';
import type { Store } from './store/store';

/** Probes need no token, so they share one look at the store for this long. */
const FRESH_MILLIS = 250;

/** What the store could not tell is left out. */
export interface Condition {
  store: { isWritable: boolean; bytes?: number; setAside?: number };
  folding: { lagSeconds: number; failures: number };
  forwarding: { sink: string; lagSeconds?: number; isFailing: boolean }[];
}

const inSeconds = (millis: number): number => Math.round(millis) / 1000;

export class Health {
  private latest: { condition: Promise<Condition>; freshUntil: number } | undefined;

  constructor(
    private readonly store: Store,
    private readonly upkeep: Upkeep,
    private readonly forwarders: readonly Forwarder[],
  ) {}

  /** Never rejects. */
  condition(): Promise<Condition> {
    if (this.latest && performance.now() < this.latest.freshUntil) return this.latest.condition;
    const latest = { condition: this.examine(), freshUntil: Infinity };
    latest.condition.then(() => (latest.freshUntil = performance.now() + FRESH_MILLIS));
    this.latest = latest;
    return latest.condition;
  }

  routes(): Route[] {
    const healthz = (): Promise<Answer> => this.store.check().then(() => json({ ok: true }));
    // Lag leaves a server ready: taking it out of a load balancer would turn a backend's outage into ours.
    const readyz = async (): Promise<Answer> => {
      const condition = await this.condition();
      const ok = condition.store.isWritable;
      return { ...json({ ok, ...condition }), status: ok ? 200 : 503 };
    };
    return [
      { name: 'healthz', method: 'GET', path: '/healthz', handle: healthz },
      { name: 'readyz', method: 'GET', path: '/readyz', handle: readyz },
    ];
  }

  private async examine(): Promise<Condition> {
    const { store, upkeep } = this;
    const [isWritable, usage, ...forwarding] = await Promise.all([
      store.check().then(
        () => true,
        () => false,
      ),
      store.usage().catch(() => undefined),
      ...this.forwarders.map(async (forwarder) => ({
        sink: forwarder.name,
        lagSeconds: await forwarder.lagMillis().then(inSeconds, () => undefined),
        isFailing: forwarder.courier.failure !== undefined,
      })),
    ]);
    return {
      store: { isWritable, bytes: usage?.bytes, setAside: usage?.setAside },
      folding: { lagSeconds: inSeconds(upkeep.lagMillis), failures: upkeep.failures },
      forwarding,
    };
  }
}
