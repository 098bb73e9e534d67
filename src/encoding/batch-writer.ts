import type { Metric, PartialAggregate } from '../aggregate/aggregate';
import type { Attributes } from '../aggregate/attributes';
import type { Source } from '../aggregate/batch';
import type { Writer } from '../sketch/bytes';
import { bounded } from '../util/text';
import { EncodedPoint } from './encoded-point';
import { ExemplarWriter } from './exemplar-codec';
import { encodeMsgpack } from './msgpack';
import { type Version, writeMeasured } from './point-codec';
import type { Verbatim } from './verbatim';

/** V8 removes a call of this from a for-in loop, which then allocates nothing. */
const ownsKey = Object.prototype.hasOwnProperty;

export const VERSION = 2;

// What a point has besides its attributes and its statistics.
export const NEW_WINDOW = 1;
/** From version 2 on. */
export const EXEMPLARS = 2;

/** Writes a batch point by point. */
export class BatchWriter {
  private readonly words = new Map<unknown, number>();
  private readonly lastWords: unknown[] = [];
  private readonly lastIndexes: number[] = [];
  private readonly metrics: [points: number, ...fields: unknown[]][] = [];
  private readonly exemplars: ExemplarWriter;
  private previous: PartialAggregate | undefined;

  /** Small integers and floats go into separate streams: each compresses much better apart from the other. */
  constructor(
    private readonly source: Source,
    private readonly integers: Writer,
    private readonly floats: Writer,
    private readonly version: Version = VERSION,
  ) {
    this.exemplars = new ExemplarWriter(integers, floats);
    this.writeAttributes(source.resource);
  }

  add(aggregate: PartialAggregate, verbatim?: Verbatim): void {
    const { integers, floats, metrics, previous } = this;
    const isEncoded = aggregate instanceof EncodedPoint;
    const hasSameHeading = isEncoded && aggregate.hasHeadingOf(previous);
    if (!hasSameHeading) this.beginMetric(aggregate);
    metrics[metrics.length - 1][0]++;
    this.writeAttributes(aggregate.attributes);
    const isSameWindow =
      hasSameHeading || (aggregate.start === previous?.start && aggregate.end === previous.end);
    const exemplars = this.version === 1 ? undefined : aggregate.exemplars;
    integers.varint((isSameWindow ? 0 : NEW_WINDOW) | (exemplars ? EXEMPLARS : 0));
    if (!isSameWindow) for (const time of [aggregate.start, aggregate.end]) floats.float(time);
    if (verbatim) verbatim.copyTo(integers, floats);
    else if (isEncoded && this.version === 2) aggregate.copyTo(integers, floats);
    else writeMeasured(integers, floats, aggregate, this.version);
    if (exemplars) this.exemplars.write(exemplars, aggregate);
    this.previous = aggregate;
  }

  finish(): Uint8Array {
    const { instance, host, startedAt, intervalMillis, hasEnded, slot } = this.source;
    const [words, integers, floats] = [
      [...this.words.keys()],
      this.integers.written(),
      this.floats.written(),
    ];
    return encodeMsgpack({
      version: this.version,
      instance,
      host,
      startedAt,
      // A reader of version 1 passes over these three.
      interval: intervalMillis,
      ended: hasEnded,
      ...(slot !== undefined && { slot }),
      metrics: this.metrics,
      words,
      integers,
      floats,
    });
  }

  /** Unless it is that of the point before. */
  private beginMetric({ name, unit, kind, description, scope, boundaries }: Metric): void {
    const { metrics, previous } = this;
    if (
      name !== previous?.name ||
      unit !== previous.unit ||
      kind !== previous.kind ||
      scope?.name !== previous.scope?.name ||
      scope?.version !== previous.scope?.version
    ) {
      metrics.push([
        0,
        kind,
        ...[name, unit, description, scope?.name, scope?.version].map((text) => text && bounded(text)),
        // A reader of version 1 passes over these two.
        ...(boundaries || scope?.schemaUrl ? [boundaries, scope?.schemaUrl && bounded(scope.schemaUrl)] : []),
      ]);
    }
  }

  private writeAttributes(attributes: Attributes): void {
    const { integers } = this;
    let keys = 0;
    for (const key in attributes) if (ownsKey.call(attributes, key)) keys++;
    integers.varint(keys);
    let place = 0;
    for (const key in attributes) {
      if (!ownsKey.call(attributes, key)) continue;
      integers.varint(this.indexOf(key, place++));
      integers.varint(this.indexOf(attributes[key], place++));
    }
  }

  /** Most words are those that the point before had in the same place. */
  private indexOf(word: unknown, place: number): number {
    const { words, lastWords, lastIndexes } = this;
    if (place < lastWords.length && lastWords[place] === word) return lastIndexes[place];
    const index = words.get(word) ?? words.size;
    if (index === words.size) words.set(word, index);
    lastWords[place] = word;
    lastIndexes[place] = index;
    return index;
  }
}
