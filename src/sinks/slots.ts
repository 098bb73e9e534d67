// A backend that takes a stream as a level or a running total needs it to have one writer. Processes that would
// write the same streams each hold a slot, and all but slot 0 add theirs. A successor takes over its predecessor's
// slot, so a restart makes no new series. docs/sinks.md explains this to users.
import { type PartialAggregate, renamed } from '../aggregate/aggregate';
import { joinAttributes, pickAttributes } from '../aggregate/attributes';
import { identity, type Source } from '../aggregate/batch';
import { matcher } from '../delivery/shape';
import type { SinkOptions } from '../delivery/sink';
import { hashText, messageOf } from '../util/text';
import { SlotLock } from './slot-lock';
import { WarnOnce } from './warnings';

export const INSTANCE = 'service.instance.id';
const SLOT = 'otel_sketch.slot';

/** What the processes that would write the same streams have in common. Undefined if no other can write them. */
export type Group = readonly unknown[] | undefined;

/** The slots of one sender, each claimed when it is first asked for. No method throws. */
export class Slots {
  /** Without a lock where the temp folder cannot be used. */
  private readonly locks = new Map<string, SlotLock | undefined>();
  private readonly warnings = new WarnOnce();

  slotIn(group: Group): number {
    return group ? (this.lockIn(group)?.slot ?? workerNumber()) : 0;
  }

  /** What was last written for the slot, by this process or an earlier one. */
  readNote(group: Group): Buffer | undefined {
    return group && this.lockIn(group)?.readNote();
  }

  writeNote(group: Group, note: Uint8Array): void {
    try {
      if (group) this.lockIn(group)?.writeNote(note);
    } catch (error) {
      this.warnings.say('note', `cannot leave a note for the next process: ${messageOf(error)}`);
    }
  }

  leave(): void {
    for (const lock of this.locks.values()) lock?.release();
    this.locks.clear();
  }

  private lockIn(group: NonNullable<Group>): SlotLock | undefined {
    const name = hashText(JSON.stringify(group)).toString(36);
    const held = this.locks.get(name);
    if (this.locks.has(name) && !held?.isLost) return held;
    held?.release();
    try {
      this.locks.set(name, new SlotLock(name));
    } catch (error) {
      this.locks.set(name, undefined);
      this.warnings.say(
        'folder',
        `cannot use the temp folder (${messageOf(error)}), so processes of one service on this host are told ` +
          'apart only by NODE_APP_INSTANCE or their cluster worker id. If several run, set TMPDIR to a writable folder.',
      );
    }
    return this.locks.get(name);
  }
}

/** pm2's number comes first: it stays the same over restarts, and the worker id does not. */
function workerNumber(): number {
  const instance = process.env.NODE_APP_INSTANCE ?? '';
  return /^\d{1,9}$/.test(instance) ? Number(instance) : (require('node:cluster').worker?.id ?? 0);
}

/** The servers on one store take turns as one writer, which is on no host. */
export function isForwarded({ host }: Source): boolean {
  return host === '';
}

/** The group of a source, for a sink that puts these resource attributes on its series unless it is told others. */
export function grouping(
  place: readonly unknown[],
  { prefix, filter, resourceAttributes }: SinkOptions,
  byDefault: readonly string[] = [],
): (source: Source) => Group {
  const isSent = matcher(resourceAttributes ?? byDefault);
  return (source) => {
    const sent = pickAttributes(identity(source), isSent);
    // An id that was given, and not made for this run, may be that of several workers.
    const isOfOneProcess = sent[INSTANCE] === source.instance || 'process.pid' in sent;
    if (isForwarded(source) || isOfOneProcess) return undefined;
    // Two sinks of one process may share a destination, each with its own metrics.
    return [...place, prefix, String(filter), source.resource['service.name'], sent];
  };
}

export function inSlot(aggregate: PartialAggregate, slot: number): PartialAggregate {
  if (slot === 0) return aggregate;
  return renamed(aggregate, aggregate.name, joinAttributes(aggregate.attributes, { [SLOT]: slot }));
}
