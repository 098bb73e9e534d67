import type { Measured } from '../../../aggregate/aggregate';
import { type Exemplar, exemplarOf, keptExemplars } from '../../../aggregate/exemplars';
import { typeOf } from '../../../encoding/otlp-schema';
import { LIMITS } from '../../limits';
import { type Fields, numberOf } from './attributes';

/**
 * Those to keep of a point's exemplars, which are still as they were sent. A running total repeats old ones, so
 * only those from `start` to `end` belong to its increase. One that makes no sense is left out.
 */
export function exemplarsWithin(
  given: unknown,
  window: { start: number; end: number },
  isCumulative: boolean,
  { min = -Infinity, max = Infinity }: Measured,
): readonly Exemplar[] | undefined {
  if (!Array.isArray(given)) return undefined;
  const [start, end] = [Math.round(window.start), Math.round(window.end)];
  const found: Exemplar[] = [];
  // SDKs list them by bucket, so the slowest come last.
  for (const each of given.slice(-LIMITS.exemplarsOfPoint)) {
    const { asDouble, asInt, timeUnixNano, traceId, spanId } = fieldsOf(each);
    const time = Math.round(numberOf(timeUnixNano) / 1e6);
    const isWithin = time >= start && time <= end;
    if (isCumulative && !isWithin) continue;
    const exemplar = exemplarOf(
      numberOf(asDouble ?? asInt),
      isWithin ? time : end,
      hex(traceId),
      hex(spanId),
    );
    if (exemplar && exemplar.value >= min && exemplar.value <= max) found.push(exemplar);
  }
  return keptExemplars(found);
}

function fieldsOf(exemplar: unknown): Fields {
  try {
    // The copy has only the fields that were sent, and none of the library's defaults.
    return exemplar instanceof Uint8Array ? { ...typeOf('Exemplar').decode(exemplar) } : Object(exemplar);
  } catch {
    return {};
  }
}

/** OTLP's JSON has ids in hexadecimal, but some senders follow protobuf's own rule, which is base64. */
function hex(id: unknown): unknown {
  if (typeof id === 'string' && id.length <= 24 && id.endsWith('=')) return hex(Buffer.from(id, 'base64'));
  return id instanceof Uint8Array && id.length <= 16 ? Buffer.from(id).toString('hex') : id;
}
