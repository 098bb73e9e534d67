// The Datadog agent's `/v0.1/pipeline_stats`, as a sink on the shared outbox.

import { encode } from '@msgpack/msgpack';
import { Writer } from 'protobufjs/minimal';
import type { PartialAggregate } from '../aggregate/aggregate';
import { gzip, HttpClient, routeUrl, VERSION, withoutSecrets } from '../delivery/http';
import type { Sink } from '../delivery/sink';
import { sending } from '../delivery/sink';
import { Sketch } from '../sketch/sketch';
import { ensure } from '../util/maps';
import { inSlices } from '../util/slices';
import { type Task, wait } from '../util/tasks';
import { BUCKET_MILLIS, EDGE_LATENCY, type Labels, OFFSET } from './buckets';

const LANGUAGE = 'javascript';

export interface Node {
  service: string;
  env: string;
  primaryTag: string;
}

/** As DataDog/sketches-go reads it: that library rounds an index down, as our bins do. */
function sketchProto(sketch: Sketch): Uint8Array {
  const { scale, zeroCount, positive, negative } = sketch.toExponentialHistogram();
  const tag = (field: number, wireType: number): number => field * 8 + wireType;
  const writer = Writer.create();
  writer
    .uint32(tag(1, 2))
    .fork()
    .uint32(tag(1, 1))
    .double(2 ** (2 ** -scale))
    .ldelim();
  [positive, negative].forEach(({ offset, bucketCounts }, at) => {
    writer
      .uint32(tag(2 + at, 2))
      .fork()
      .uint32(tag(2, 2))
      .fork();
    for (const count of bucketCounts) writer.double(count);
    writer.ldelim().uint32(tag(3, 0)).sint32(offset).ldelim();
  });
  return writer.uint32(tag(4, 1)).double(zeroCount).finish();
}

const nanos = (millis: number): bigint => BigInt(millis) * 1_000_000n;
const groupOf = ({ end, attributes }: PartialAggregate): string =>
  `${end} ${attributes.timestampType} ${attributes.hash}`;

function* encodeBuckets(aggregates: readonly PartialAggregate[]): Task<object[]> {
  const buckets = new Map<number, { Start: bigint; Duration: bigint; Stats: object[]; Backlogs: object[] }>();
  const groups = new Map<string, Record<string, unknown>>();
  const empty = sketchProto(new Sketch());
  yield inSlices(aggregates, (aggregate) => {
    const { name, end, last = 0, sketch } = aggregate;
    const { hash, parentHash, tags, timestampType } = aggregate.attributes as Labels;
    // An overflow series of a long outage has no hash, and so no place in this format.
    if (!tags) return;
    const bucket = ensure(buckets, end, () => ({
      Start: nanos(end - BUCKET_MILLIS),
      Duration: nanos(BUCKET_MILLIS),
      Stats: [],
      Backlogs: [],
    }));
    if (!sketch) return void bucket.Backlogs.push({ Tags: tags, Value: BigInt(last) });
    const group = ensure(groups, groupOf(aggregate), () => {
      const ids = {
        EdgeTags: tags,
        Hash: BigInt(hash),
        ParentHash: BigInt(parentHash),
        TimestampType: timestampType,
      };
      const point = { ...ids, PathwayLatency: empty, EdgeLatency: empty };
      bucket.Stats.push(point);
      return point;
    });
    group[name === EDGE_LATENCY.name ? 'EdgeLatency' : 'PathwayLatency'] = sketchProto(sketch);
  });
  return [...buckets.values()];
}

export function agentSink(endpoint: string, { service, env, primaryTag }: Node): Sink {
  const socketPath = /^unix:\/\/(.+)/.exec(endpoint)?.[1];
  const url = routeUrl(socketPath ? 'http://localhost' : endpoint, '/v0.1/pipeline_stats');
  const http = new HttpClient({ socketPath });
  const headers = {
    'content-type': 'application/msgpack',
    'content-encoding': 'gzip',
    'datadog-meta-lang': LANGUAGE,
    'datadog-meta-tracer-version': VERSION,
  };
  const order = (aggregate: PartialAggregate): string =>
    `${+(aggregate.name === OFFSET.name)} ${groupOf(aggregate)}`;
  return {
    name: 'datadog',
    destination: `${socketPath ?? withoutSecrets(url)} ${service} ${env}`,
    maxPoints: 256,
    // Keeps a group's two sketches side by side, and so in one request.
    prepare: ({ aggregates }) =>
      wait(aggregates.toSorted((a, b) => (order(a) < order(b) ? -1 : +(order(a) > order(b))))),
    send: sending(function* ({ aggregates }, attempt) {
      const head = {
        Env: env,
        Service: service,
        PrimaryTag: primaryTag,
        TracerVersion: VERSION,
        Lang: LANGUAGE,
      };
      const payload = { ...head, Stats: yield* encodeBuckets(aggregates) };
      const body = yield* wait(gzip(encode(payload, { useBigInt64: true })));
      const reply = yield* http.request({ method: 'POST', url, headers, body, signal: attempt.signal });
      if (!reply.isOk || reply.isPage()) throw reply.failure();
      const overflowed = aggregates.filter(({ attributes }) => !attributes.tags).length;
      if (overflowed > 0) attempt.drop(overflowed, 'there were too many pathways to keep apart');
    }),
    close: () => http.close(),
  };
}
