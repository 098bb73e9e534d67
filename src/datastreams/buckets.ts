import { aggregateOf, type Metric, oneValue, type PartialAggregate, sketched } from '../aggregate/aggregate';
import { Sketch } from '../sketch/sketch';
import { type EdgeTags, tagList } from './pathway';

/** One message at one checkpoint. */
export interface PathwayPoint {
  /** The checkpoint's tags. */
  edgeTags: EdgeTags;
  /** The pathway's hash at this checkpoint. */
  hash: bigint;
  /** 0 at the first checkpoint. */
  parentHash: bigint;
  /** Seconds since the first checkpoint. */
  pathwayLatency: number;
  /** Seconds since the last one. */
  edgeLatency: number;
  /** Milliseconds since the epoch. The default is now. */
  timestamp?: number;
}

/** How far a Kafka partition has been produced to, or committed by a group. Datadog takes the lag from the two. */
export interface KafkaOffset {
  type: 'produce' | 'commit';
  topic: string;
  partition: number;
  offset: number | bigint | string;
  /** The consumer group of a commit. */
  group?: string;
  /** Milliseconds since the epoch. The default is now. */
  timestamp?: number;
}

/** @internal */ export const BUCKET_MILLIS = 10_000;
/** @internal */ export const PATHWAY_LATENCY: Metric = {
  name: 'datastreams.pathway.latency',
  unit: 's',
  kind: 'histogram',
};
/** @internal */ export const EDGE_LATENCY: Metric = {
  name: 'datastreams.edge.latency',
  unit: 's',
  kind: 'histogram',
};
/** @internal */ export const OFFSET: Metric = { name: 'datastreams.kafka.offset', unit: '', kind: 'gauge' };

/** Groups and offsets, over all the buckets that are open. */
const MAX_ENTRIES = 20_000;

/** @internal The attributes of what the buckets give. An offset has only `tags`. */
export type Labels = {
  hash: string;
  parentHash: string;
  tags: string[];
  timestampType: 'current' | 'origin';
};

const bucketOf = (time: number): number => Math.floor(time / BUCKET_MILLIS) * BUCKET_MILLIS;

/** @internal Ten-second buckets of points and offsets. Adding throws, with the cause, what it cannot take. */
export class Buckets {
  private readonly groups = new Map<
    string,
    { start: number; labels: Labels; pathway: Sketch; edge: Sketch }
  >();
  private readonly offsets = new Map<string, { start: number; tags: string[]; offset: number }>();

  addPoint({
    edgeTags,
    hash,
    parentHash,
    pathwayLatency,
    edgeLatency,
    timestamp = Date.now(),
  }: PathwayPoint): void {
    if (![hash, parentHash].every((each) => typeof each === 'bigint' && each === BigInt.asUintN(64, each))) {
      throw new TypeError('a hash must be a bigint of 64 bits');
    }
    const origin = timestamp - Math.max(0, pathwayLatency) * 1000;
    if (![pathwayLatency, edgeLatency, timestamp].every(Number.isFinite) || origin < 0)
      throw new RangeError('a latency or a time is none');
    this.checkRoom(
      2,
      () =>
        this.groups.has(`current ${bucketOf(timestamp)} ${hash}`) &&
        this.groups.has(`origin ${bucketOf(origin)} ${hash}`),
    );
    for (const [timestampType, time] of [
      ['current', timestamp],
      ['origin', origin],
    ] as const) {
      const key = `${timestampType} ${bucketOf(time)} ${hash}`;
      let group = this.groups.get(key);
      if (!group) {
        const labels = {
          hash: String(hash),
          parentHash: String(parentHash),
          tags: tagList(edgeTags),
          timestampType,
        };
        group = { start: bucketOf(time), labels, pathway: new Sketch(), edge: new Sketch() };
        this.groups.set(key, group);
      }
      // Another host's clock may be ahead of ours.
      group.pathway.add(Math.max(0, pathwayLatency));
      group.edge.add(Math.max(0, edgeLatency));
    }
  }

  addOffset({ type, topic, partition, offset: given, group, timestamp = Date.now() }: KafkaOffset): void {
    const offset = Number(given);
    if (
      !['produce', 'commit'].includes(type) ||
      !Number.isSafeInteger(offset) ||
      !(Number.isFinite(timestamp) && timestamp >= 0)
    ) {
      throw new TypeError('an offset needs the type produce or commit, and a whole number');
    }
    const tags = tagList({ consumer_group: group, partition, topic, type: `kafka_${type}` });
    const key = `${bucketOf(timestamp)} ${tags}`;
    this.checkRoom(1, () => this.offsets.has(key));
    this.offsets.set(key, {
      start: bucketOf(timestamp),
      tags,
      offset: Math.max(offset, this.offsets.get(key)?.offset ?? offset),
    });
  }

  /** Takes out the buckets that have ended by a time. */
  take(upTo: number): PartialAggregate[] {
    const taken: PartialAggregate[] = [];
    for (const [key, { start, labels, pathway, edge }] of this.groups) {
      if (start + BUCKET_MILLIS > upTo) continue;
      this.groups.delete(key);
      taken.push(aggregateOf(PATHWAY_LATENCY, labels, start, start + BUCKET_MILLIS, sketched(pathway)));
      taken.push(aggregateOf(EDGE_LATENCY, labels, start, start + BUCKET_MILLIS, sketched(edge)));
    }
    for (const [key, { start, tags, offset }] of this.offsets) {
      if (start + BUCKET_MILLIS > upTo) continue;
      this.offsets.delete(key);
      taken.push(aggregateOf(OFFSET, { tags }, start, start + BUCKET_MILLIS, oneValue(offset)));
    }
    return taken;
  }

  private checkRoom(entries: number, isKnown: () => boolean): void {
    if (this.groups.size + this.offsets.size + entries > MAX_ENTRIES && !isKnown()) {
      throw new RangeError(`the open buckets have ${MAX_ENTRIES} pathways and partitions`);
    }
  }
}
