// Which `job` and `instance` a batch is written as. Each pair has one writer at a time.
import type { AttributeValue } from '../../aggregate/attributes';
import type { Batch, Source } from '../../aggregate/batch';
import type { SinkOptions } from '../../delivery/sink';
import { Instances } from '../otlp/instances';
import type { Label } from '../prometheus/labels';
import type { PrometheusOptions } from '../prometheus/options';
import { INSTANCE, isForwarded } from '../slots';
import { endOf } from '../totals';
import { Target } from './target';

/** Besides its own, a process has those of the processes whose spool it delivers. The least recent one is forgotten. */
const MAX_TARGETS = 32;
/** The last samples of a batch may be stamped this much after it was made. */
const HAND_OVER_MILLIS = 5;

/** This process, as its latest batch showed it. */
interface Own {
  instance: string;
  madeAt: number;
  /** When the process that had its slot before made its last batch. */
  precededUntil: number;
}

export class Targets {
  private readonly instances: Instances;
  private readonly byName = new Map<string, Target>();
  private own: Own | undefined;

  constructor(
    destination: string,
    private readonly options: SinkOptions & PrometheusOptions,
  ) {
    this.instances = new Instances(destination, { prefix: options.prefix, filter: options.filter });
  }

  /** Called as each batch of this process is made. */
  slotOf(source: Source): number | undefined {
    if (isForwarded(source)) return undefined;
    const precededUntil = this.own?.precededUntil ?? (Number(this.instances.readNote(source)) || 0);
    const madeAt = Date.now();
    // In a rolling restart the next process has begun to record before this one ends.
    this.instances.writeNote(source, String(madeAt + HAND_OVER_MILLIS));
    this.own = { instance: source.instance, madeAt, precededUntil: Math.min(precededUntil, madeAt) };
    return this.instances.slotOf(source);
  }

  /** The time at which a batch has its idle series. An empty one that another process left has none. */
  timeOf({ source, aggregates, closesAt }: Batch): number | undefined {
    if (aggregates.length > 0) return endOf(aggregates);
    return closesAt ?? (source.instance === this.own?.instance ? this.own.madeAt : undefined);
  }

  of(source: Source): Target {
    const { 'service.name': service, 'service.namespace': namespace } = source.resource;
    const [job, instance] = [jobOf(service, namespace), this.instanceOf(source)];
    const name = JSON.stringify([job, instance]);
    const target = this.byName.get(name) ?? this.open(source, job, instance);
    this.byName.delete(name);
    this.byName.set(name, target);
    if (this.byName.size > MAX_TARGETS) this.byName.delete(this.byName.keys().next().value as string);
    if (source.instance === this.own?.instance) target.follow(this.own.precededUntil);
    return target;
  }

  forgetAll(): void {
    this.byName.clear();
  }

  leave(): void {
    this.instances.leave();
  }

  /** What a process left in the spool is older than what a live one in its slot has sent, and so gets a name apart. */
  private instanceOf(source: Source): string {
    const name = String(this.instances.named(source).resource[INSTANCE]);
    const isOurs = source.slot === undefined || source.instance === this.own?.instance;
    const isInOurSlot = isOurs || source.slot === this.instances.slotOf(source);
    return isInOurSlot ? name : `${name}:${source.instance.slice(0, 8)}`;
  }

  private open(source: Source, job: string, instance: string): Target {
    if (!isForwarded(source)) return new Target(this.options, (labels) => withTarget(labels, job, instance));
    // The server merges all scopes, so a series has that of whichever came first in a window.
    return new Target({ ...this.options, withoutScopeInfo: true }, (labels) => {
      const named = new Map(labels);
      const service = named.get('service_name') ?? named.get('project');
      return withTarget(labels, jobOf(service, named.get('service_namespace')), instance);
    });
  }
}

function jobOf(service: AttributeValue = 'unknown_service', namespace: AttributeValue = ''): string {
  return namespace === '' ? String(service) : `${namespace}/${service}`;
}

/** As in a scrape, a series' own `job` or `instance` gets `exported_` before its name. */
function withTarget(labels: readonly Label[], job: string, instance: string): Label[] {
  const all = new Map(labels);
  for (const [name, value] of Object.entries({ job, instance })) {
    const own = all.get(name);
    let free = name;
    while (all.has(free)) free = `exported_${free}`;
    if (own !== undefined) all.set(free, own);
    all.set(name, value.toWellFormed());
  }
  return [...all].filter(([, value]) => value !== '');
}
