import type { Context, TextMapGetter, TextMapPropagator, TextMapSetter } from '@opentelemetry/api';
import { Reader, Writer } from '../sketch/bytes';
import { getPathway, PATHWAY_KEY, type Pathway } from './pathway';

const BASE64_HEADER = 'dd-pathway-ctx-base64';
const RAW_HEADER = 'dd-pathway-ctx';
const HASH_BYTES = 8;
const MAX_HEADER = 64;
/** In the year 2248. */
const MAX_TIME = 2 ** 43;

const scratch = new Writer();

/** Carries a pathway in the headers that Datadog's tracers use. It reads both, and writes the one in base64. */
export class DataStreamsPropagator implements TextMapPropagator {
  /** Writes the context's pathway, if it has one. */
  inject<Carrier>(context: Context, carrier: Carrier, setter: TextMapSetter<Carrier>): void {
    const pathway = getPathway(context);
    if (pathway) setter.set(carrier, BASE64_HEADER, encode(pathway).toString('base64'));
  }

  /** With a damaged header the context has no pathway, so the next checkpoint starts a new one. */
  extract<Carrier>(context: Context, carrier: Carrier, getter: TextMapGetter<Carrier>): Context {
    const [text, raw]: unknown[] = [BASE64_HEADER, RAW_HEADER].map(
      (name) => [getter.get(carrier, name)].flat()[0],
    );
    if (text === undefined && raw === undefined) return context;
    // Kafka's clients give every header as bytes, and some tracers put base64 into the raw one.
    const pathway = text === undefined ? (decode(raw) ?? decodeBase64(raw)) : decodeBase64(text);
    return pathway ? context.setValue(PATHWAY_KEY, pathway) : context.deleteValue(PATHWAY_KEY);
  }

  /** The header that `inject` writes. */
  fields(): string[] {
    return [BASE64_HEADER];
  }
}

/** The hash, and then both times as zigzag varints. */
function encode({ hash, pathwayStart, edgeStart }: Pathway): Buffer {
  const times = scratch.reset();
  for (const time of [pathwayStart, edgeStart]) times.varint(2 * Math.round(time));
  const bytes = Buffer.concat([Buffer.alloc(HASH_BYTES), times.written()]);
  bytes.writeBigUInt64LE(hash);
  return bytes;
}

function decodeBase64(header: unknown): Pathway | undefined {
  const text = ArrayBuffer.isView(header)
    ? Buffer.from((header as Uint8Array).subarray(0, MAX_HEADER + 1)).toString()
    : header;
  return typeof text === 'string' && text.length <= MAX_HEADER && /^[\w+/-]+=*$/.test(text)
    ? decode(Buffer.from(text, 'base64'))
    : undefined;
}

function decode(header: unknown): Pathway | undefined {
  if (!ArrayBuffer.isView(header)) return undefined;
  const bytes = Buffer.from((header as Uint8Array).subarray(0, MAX_HEADER));
  try {
    const times = new Reader(bytes.subarray(HASH_BYTES));
    const [pathwayStart, edgeStart] = [times.varint() / 2, times.varint() / 2];
    // An odd zigzag is a time before 1970. One in the first weeks of it is text that was read as bytes.
    const isTime = (time: number): boolean => Number.isInteger(time) && time > 2 ** 32 && time < MAX_TIME;
    return isTime(pathwayStart) && isTime(edgeStart)
      ? { hash: bytes.readBigUInt64LE(), pathwayStart, edgeStart }
      : undefined;
  } catch {
    return undefined;
  }
}
