// Streams as a `prometheus.WriteRequest`. It is written by hand, since a stale marker is one certain NaN, whose bits
// a JavaScript number does not keep.
import { Writer } from 'protobufjs/minimal';
import type { Exemplar } from '../../aggregate/exemplars';
import type { Sketch } from '../../sketch/sketch';
import { inSlices } from '../../util/slices';
import type { Task } from '../../util/tasks';
import type { Label } from '../prometheus/labels';
import { type Buckets, differences, nativeOf, ZERO_THRESHOLD } from '../prometheus/native';
import type { PrometheusOptions } from '../prometheus/options';
import { exemplarIn, type Family, type Reading, zeroOf } from '../prometheus/series';
import type { Step, Stream } from './stream';

// A tag is a field's number and its wire type.
const varint = (field: number): number => field * 8;
const double = (field: number): number => field * 8 + 1;
const nested = (field: number): number => field * 8 + 2;

const REQUEST = { series: nested(1), metadata: nested(3) };
const SERIES = { label: nested(1), sample: nested(2), exemplar: nested(3), histogram: nested(4) };
const LABEL = { name: nested(1), value: nested(2) };
const SAMPLE = { value: double(1), time: varint(2) };
const EXEMPLAR = { label: nested(1), value: double(2), time: varint(3) };
const SPAN = { offset: varint(1), length: varint(2) };
const METADATA = { type: varint(1), name: nested(2), help: nested(4), unit: nested(5) };
const HISTOGRAM = {
  count: { whole: varint(1), float: double(2) },
  sum: double(3),
  schema: varint(4),
  zeroThreshold: double(5),
  zeroCount: { whole: varint(6), float: double(7) },
  negative: { span: nested(8), whole: nested(9), float: nested(10) },
  positive: { span: nested(11), whole: nested(12), float: nested(13) },
  time: varint(15),
};
const TYPE_NUMBERS = { counter: 1, gauge: 2, histogram: 3 };
const STALE_NAN = { low: 2, high: 0x7ff00000 };

type Kinds = Pick<PrometheusOptions, 'histograms' | 'maxBuckets'>;

/** One step of each stream. The values come with the type, the help and the unit of their families. */
export function* encodeRequest(streams: readonly Stream[], step: Step, kinds: Kinds): Task<Buffer> {
  const parts: Uint8Array[] = [];
  const families = new Set<Family>();
  yield inSlices(streams, (stream) => {
    parts.push(new StreamEncoder(stream, step).encode(kinds));
    if (step === 'value') families.add(stream.series.family);
  });
  yield inSlices(families, (family) => parts.push(encodeMetadata(family)));
  return Buffer.concat(parts);
}

function encodeMetadata({ type, name, help, unitSuffix = '' }: Family): Uint8Array {
  const out = Writer.create().uint32(REQUEST.metadata).fork();
  out.uint32(METADATA.type).uint32(TYPE_NUMBERS[type]).uint32(METADATA.name).string(name);
  out.uint32(METADATA.help).string(help).uint32(METADATA.unit).string(unitSuffix);
  return out.ldelim().finish();
}

/** One stream is several series to Prometheus if it has classic buckets. */
class StreamEncoder {
  private readonly out = Writer.create();
  private readonly reading: Reading;
  private readonly exemplars: readonly Exemplar[];
  private readonly time: number;
  /** Labels must be sorted by name. These come before `__name__`, between it and `le`, and after that. */
  private readonly labels: Uint8Array[];

  constructor(
    private readonly stream: Stream,
    private readonly step: Step,
  ) {
    const { series, labels, times, exemplarsUntil } = stream;
    this.reading = step === 'value' ? series : zeroOf(series);
    this.exemplars = this.reading.exemplars.filter(({ time }) => time > exemplarsUntil);
    this.time = times[step];
    const runs = [Writer.create(), Writer.create(), Writer.create()];
    for (const label of labels.toSorted(([a], [b]) => (a < b ? -1 : 1)))
      writeLabel(runs[Number(label[0] > '__name__') + Number(label[0] >= 'le')], SERIES.label, label);
    this.labels = runs.map((run) => run.finish());
  }

  encode({ histograms = 'both', maxBuckets }: Kinds): Uint8Array {
    const { name, type } = this.stream.series.family;
    const { value, sketch } = this.reading;
    if (type !== 'histogram') this.sample(name, value);
    else if (!sketch || histograms !== 'native') this.classic(name);
    if (sketch && histograms !== 'classic') this.native(name, sketch, maxBuckets);
    return this.out.finish();
  }

  private classic(name: string): void {
    const { value, count, boundaries, under } = this.reading;
    for (let at = 0; at <= boundaries.length; at++) {
      const exemplar = exemplarIn(this.exemplars, boundaries, at);
      this.sample(`${name}_bucket`, under[at] ?? count, String(boundaries[at] ?? '+Inf'), exemplar);
    }
    this.sample(`${name}_count`, count);
    this.sample(`${name}_sum`, value);
  }

  /** Nothing for a value that is not known. */
  private sample(name: string, value: number | undefined, le?: string, exemplar?: Exemplar): void {
    if (value === undefined) return;
    const { out } = this;
    this.beginSeries(name, le);
    out.uint32(SERIES.sample).fork();
    this.valueOrStale(SAMPLE.value, value);
    out.uint32(SAMPLE.time).int64(this.time).ldelim();
    if (exemplar) this.exemplar(exemplar);
    out.ldelim();
  }

  private native(name: string, sketch: Sketch, maxBuckets: number | undefined): void {
    const { out } = this;
    const native = nativeOf(sketch, maxBuckets);
    const { isWhole } = native;
    this.beginSeries(name);
    for (const exemplar of this.exemplars) this.exemplar(exemplar);
    out.uint32(SERIES.histogram).fork();
    for (const field of ['count', 'zeroCount'] as const) {
      if (isWhole) out.uint32(HISTOGRAM[field].whole).uint64(native[field]);
      else out.uint32(HISTOGRAM[field].float).double(native[field]);
    }
    // An absent sum would read as zero.
    this.valueOrStale(HISTOGRAM.sum, this.reading.value ?? NaN);
    out.uint32(HISTOGRAM.schema).sint32(native.schema).uint32(HISTOGRAM.zeroThreshold).double(ZERO_THRESHOLD);
    this.buckets(HISTOGRAM.negative, native.negative, isWhole);
    this.buckets(HISTOGRAM.positive, native.positive, isWhole);
    out.uint32(HISTOGRAM.time).int64(this.time).ldelim().ldelim();
  }

  private buckets(tags: typeof HISTOGRAM.positive, { spans, counts }: Buckets, isWhole: boolean): void {
    if (counts.length === 0) return;
    const { out } = this;
    for (const { offset, length } of spans)
      out
        .uint32(tags.span)
        .fork()
        .uint32(SPAN.offset)
        .sint32(offset)
        .uint32(SPAN.length)
        .uint32(length)
        .ldelim();
    out.uint32(isWhole ? tags.whole : tags.float).fork();
    if (isWhole) for (const difference of differences(counts)) out.sint64(difference);
    else for (const count of counts) out.double(count);
    out.ldelim();
  }

  private beginSeries(name: string, le?: string): void {
    const { out, labels } = this;
    out.uint32(REQUEST.series).fork().raw(labels[0]);
    writeLabel(out, SERIES.label, ['__name__', name]);
    out.raw(labels[1]);
    if (le !== undefined) writeLabel(out, SERIES.label, ['le', le]);
    out.raw(labels[2]);
  }

  private valueOrStale(tag: number, value: number): void {
    if (this.step === 'end') this.out.uint32(tag).fixed32(STALE_NAN.low).fixed32(STALE_NAN.high);
    else this.out.uint32(tag).double(value);
  }

  private exemplar({ traceId, spanId, value, time }: Exemplar): void {
    const { out } = this;
    out.uint32(SERIES.exemplar).fork();
    writeLabel(out, EXEMPLAR.label, ['span_id', spanId]);
    writeLabel(out, EXEMPLAR.label, ['trace_id', traceId]);
    out.uint32(EXEMPLAR.value).double(value).uint32(EXEMPLAR.time).int64(Math.round(time)).ldelim();
  }
}

function writeLabel(out: Writer, tag: number, [name, value]: Label): void {
  out.uint32(tag).fork().uint32(LABEL.name).string(name).uint32(LABEL.value).string(value).ldelim();
}
