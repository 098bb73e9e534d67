import { joinAttributes } from '../../aggregate/attributes';
import type { Source } from '../../aggregate/batch';
import { matcher } from '../../delivery/shape';
import type { SinkOptions } from '../../delivery/sink';
import { type Group, INSTANCE, isForwarded, Slots } from '../slots';
import { mayMeetOtherHosts, NO_HOST, WarnOnce } from '../warnings';

/** Gives a resource a `service.instance.id` that no live writer of this host shares, and that outlasts a restart. */
export class Instances {
  private readonly slots = new Slots();
  private readonly warnings = new WarnOnce('otlp');
  private readonly isSent: (key: string) => boolean;

  constructor(
    private readonly destination: string,
    private readonly options: SinkOptions,
  ) {
    this.isSent = matcher(options.resourceAttributes ?? ['*']);
  }

  slotOf(source: Source): number | undefined {
    const group = this.groupOf(source);
    return group && this.slots.slotIn(group);
  }

  readNote(source: Source): string | undefined {
    return this.slots.readNote(this.groupOf(source))?.toString();
  }

  /** For the next process in this one's slot. A given id may be new at each run, and its notes would pile up. */
  writeNote(source: Source, note: string): void {
    if (!this.hasOwnId(source)) this.slots.writeNote(this.groupOf(source), Buffer.from(note));
  }

  named(source: Source): Source {
    const id = this.idOf(source);
    return id ? { ...source, resource: joinAttributes(source.resource, { [INSTANCE]: id }) } : source;
  }

  leave(): void {
    this.slots.leave();
  }

  private groupOf(source: Source): Group {
    if (isForwarded(source)) return undefined;
    const { prefix, filter } = this.options;
    const { resource } = source;
    // Workers inherit a given id from the environment, so it need not be of one process.
    const place = this.hasOwnId(source)
      ? [resource['service.namespace'], resource[INSTANCE]]
      : this.hostOf(source);
    return [this.destination, prefix, String(filter), resource['service.name'], place];
  }

  private idOf(source: Source): string | undefined {
    // The servers of one store share this one.
    if (isForwarded(source)) return this.isSent(INSTANCE) ? source.instance : undefined;
    const slot = source.slot ?? this.slotOf(source);
    if (this.hasOwnId(source)) return slot === 0 ? undefined : `${source.resource[INSTANCE]}:${slot}`;
    // A choice of attributes that leaves the id out holds for the first process of a host.
    if (this.isSent(INSTANCE) || slot !== 0) return `${this.hostOf(source)}:${slot}`;
    if (mayMeetOtherHosts(this.destination, this.options)) this.warnings.say('host', NO_HOST);
    return undefined;
  }

  /** One that `resourceAttributes` has filled in is of this run alone, and would be a new series at each restart. */
  private hasOwnId({ resource, instance }: Source): boolean {
    return this.isSent(INSTANCE) && INSTANCE in resource && resource[INSTANCE] !== instance;
  }

  private hostOf({ resource, host }: Source): string {
    return String((this.isSent('host.name') && resource['host.name']) || host);
  }
}
