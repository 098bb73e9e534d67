import { joinAttributes } from '../../aggregate/attributes';
import type { Source } from '../../aggregate/batch';
import { matcher } from '../../delivery/shape';
import type { SinkOptions } from '../../delivery/sink';
import { type Group, INSTANCE, isForwarded, Slots } from '../slots';
import { mayMeetOtherHosts, NO_HOST, WarnOnce } from '../warnings';

/** Gives a resource that has no `service.instance.id` one that no live writer shares, and that outlasts a restart. */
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

  /** For the next process in this one's slot. */
  writeNote(source: Source, note: string): void {
    this.slots.writeNote(this.groupOf(source), Buffer.from(note));
  }

  named(source: Source): Source {
    const id = this.idOf(source);
    return id ? { ...source, resource: joinAttributes(source.resource, { [INSTANCE]: id }) } : source;
  }

  leave(): void {
    this.slots.leave();
  }

  private groupOf(source: Source): Group {
    if (isForwarded(source) || this.hasOwnId(source)) return undefined;
    const { prefix, filter } = this.options;
    return [this.destination, prefix, String(filter), source.resource['service.name'], this.hostOf(source)];
  }

  private idOf(source: Source): string | undefined {
    // The servers of one store share this one.
    if (isForwarded(source)) return this.isSent(INSTANCE) ? source.instance : undefined;
    if (this.hasOwnId(source)) return undefined;
    const slot = source.slot ?? this.slotOf(source);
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
