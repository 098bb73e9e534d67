// Protobuf from outside, in the shape that its JSON encoding has. The library's own decoder cannot be paused or held
// to a budget, and makes an object of each bucket's count.
import { type Field, Reader, Type, types } from 'protobufjs';
import { BYTES, type MemoryBudget } from '../../../encoding/budget';
import { type MessageName, typeOf } from '../../../encoding/otlp-schema';
import type { Steps } from '../../../util/steps';
import { LIMITS } from '../../limits';

const FIELDS_AT_ONCE = 4096;
const LENGTH_DELIMITED = 2;
const START_OF_GROUP = 3;
/** An array that has grown by `push` has room for 17 elements. */
const BYTES_AN_ARRAY = 184;
const BYTES_A_VIEW = 104;

type Message = Record<string, unknown>;

/** A message that is being read. If a packed list of it is, `packed` is that field and `end` the list's end. */
interface Frame {
  type: Type;
  message: Message;
  end: number;
  packed?: Field;
}

/** A field that was not sent is absent. The schema does not nest without end, so neither does this. */
export function* parseProtobuf(name: MessageName, bytes: Uint8Array, budget: MemoryBudget): Steps<Message> {
  const parser = new Parser(typeOf(name), bytes);
  for (;;) {
    const isDone = parser.advance();
    budget.spend(parser.memory);
    parser.memory = 0;
    if (isDone) return parser.root;
    yield;
  }
}

class Parser {
  readonly root: Message = {};
  memory = 0;
  private exemplars = 0;
  private readonly reader: Reader;
  private readonly frames: Frame[];

  constructor(type: Type, bytes: Uint8Array) {
    this.reader = Reader.create(bytes);
    this.frames = [{ type, message: this.root, end: bytes.length }];
  }

  /** Reads one step's fields. True at the end. */
  advance(): boolean {
    const { reader, frames } = this;
    for (let left = FIELDS_AT_ONCE; left > 0 && frames.length > 0; left--) {
      const frame = frames[frames.length - 1];
      if (reader.pos > frame.end) throw new Error('a field is longer than its message');
      if (reader.pos === frame.end) frames.pop();
      else if (frame.packed) this.set(frame.message, frame.packed, this.scalar(frame.packed));
      else this.readField(frame);
    }
    return frames.length === 0;
  }

  private readField({ type, message, end }: Frame): void {
    const { reader } = this;
    const tag = reader.uint32();
    const wireType = tag & 7;
    const field: Field | undefined = type.fieldsById[tag >>> 3];
    if (tag < 8 || wireType === START_OF_GROUP) throw new Error(`a field of ${type.name} has no valid tag`);
    if (!field || (field.name === 'exemplars' && !this.takesExemplar(wireType))) {
      reader.skipType(wireType);
      return;
    }
    const { resolvedType } = field;
    const isMessage = resolvedType instanceof Type;
    if (!isMessage && wireType === types.basic[field.type as keyof typeof types.basic]) {
      this.set(message, field, this.scalar(field));
      return;
    }
    if (wireType !== LENGTH_DELIMITED || !(isMessage || field.repeated))
      throw new Error(`${field.name} of ${type.name} has the wrong wire type`);
    const innerEnd = reader.uint32() + reader.pos;
    if (innerEnd > end) throw new Error('a field is longer than its message');
    if (!isMessage) {
      this.frames.push({ type, message, end: innerEnd, packed: field });
      return;
    }
    // A single message that is sent twice is merged.
    const inner = (!field.repeated && (message[field.name] as Message | undefined)) || {};
    this.memory += BYTES.container;
    this.set(message, field, inner);
    this.frames.push({ type: resolvedType, message: inner, end: innerEnd, packed: undefined });
  }

  /** Exemplars must not cost a request its points, by their form or by their memory. */
  private takesExemplar(wireType: number): boolean {
    return wireType === LENGTH_DELIMITED && this.exemplars++ < LIMITS.exemplarsOfRequest;
  }

  private scalar({ type }: Field): unknown {
    const { reader } = this;
    const from = reader.pos;
    if (type === 'uint64' && reader.buf[from] < 0x80) return reader.buf[reader.pos++];
    const value = reader[type as 'string' | 'bytes' | 'double' | 'int64']();
    if (typeof value === 'string') this.memory += BYTES.text + reader.pos - from;
    if (typeof value !== 'object') return value;
    // An attribute's integer may be an id, of which every digit counts.
    if (type !== 'bytes' && type !== 'int64') return (value as unknown as { toNumber(): number }).toNumber();
    this.memory += BYTES_A_VIEW;
    return value;
  }

  private set(message: Message, { name, repeated }: Field, value: unknown): void {
    this.memory += BYTES.element;
    const list = repeated ? (message[name] as unknown[] | undefined) : undefined;
    if (!list) message[name] = repeated ? [value] : value;
    else if (list.push(value) === 2) this.memory += BYTES_AN_ARRAY;
  }
}
