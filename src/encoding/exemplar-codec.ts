// The exemplars of one point within an encoded batch. See docs/formats.md.
import type { PartialAggregate } from '../aggregate/aggregate';
import { type Exemplar, exemplarOf, keptExemplars, SAMPLED_EXEMPLARS } from '../aggregate/exemplars';
import type { Reader, Writer } from '../sketch/bytes';

const TRACE_DIGITS = 32;
const SPAN_BYTES = 24;

/** One request is often the exemplar of several metrics, so a batch has each span's ids once. */
export class ExemplarWriter {
  private readonly spans = new Map<string, number>();

  constructor(
    private readonly integers: Writer,
    private readonly floats: Writer,
  ) {}

  write(exemplars: readonly Exemplar[], { start, max }: PartialAggregate): void {
    const { integers, floats, spans } = this;
    integers.varint(exemplars.length);
    for (const { value, time, traceId, spanId } of exemplars) {
      const ids = traceId + spanId;
      const span = spans.get(ids) ?? spans.size;
      integers.varint(2 * span + +(value !== max));
      integers.count(Math.max(0, time - start));
      if (value !== max) floats.float(value);
      if (span < spans.size) continue;
      spans.set(ids, span);
      floats.hex(ids);
    }
  }
}

export class ExemplarReader {
  private readonly spans: string[] = [];

  constructor(
    private readonly integers: Reader,
    private readonly floats: Reader,
  ) {}

  read({ start, max = NaN }: PartialAggregate): readonly Exemplar[] | undefined {
    const { integers, floats, spans } = this;
    const count = integers.varint();
    if (count > SAMPLED_EXEMPLARS + 1) throw new Error('a point has too many exemplars');
    const exemplars: Exemplar[] = [];
    while (exemplars.length < count) {
      const tag = integers.varint();
      const time = start + integers.count();
      const value = tag % 2 === 1 ? floats.float() : max;
      const span = Math.floor(tag / 2);
      if (span === spans.length) spans.push(floats.hex(SPAN_BYTES));
      const ids = spans[span] ?? '';
      const exemplar = exemplarOf(value, time, ids.slice(0, TRACE_DIGITS), ids.slice(TRACE_DIGITS));
      if (!exemplar) throw new Error('an exemplar has no value or no span');
      exemplars.push(exemplar);
    }
    return keptExemplars(exemplars);
  }
}
