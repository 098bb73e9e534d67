import { type Context, defaultTextMapGetter, defaultTextMapSetter, metrics } from '@opentelemetry/api';
import { aggregateOf, oneValue, type PartialAggregate, renamed } from '../aggregate/aggregate';
import { cleanAttributes } from '../aggregate/attributes';
import { startPipeline } from '../config/delivery';
import { activeContext } from '../delivery/api-globals';
import { Failure } from '../delivery/failure';
import type { Pipeline } from '../delivery/pipeline';
import type { SinkStats } from '../delivery/stats';
import { Settings } from '../settings/settings';
import { run } from '../util/tasks';
import { messageOf } from '../util/text';
import { agentSink } from './agent-sink';
import { BUCKET_MILLIS, Buckets, type KafkaOffset, type Labels, type PathwayPoint } from './buckets';
import { configure, type DataStreamsOptions } from './options';
import { type EdgeTags, getPathway, PATHWAY_KEY, pathwayHash, tagList } from './pathway';
import { DataStreamsPropagator } from './propagator';

const FLUSH_ERRORS = {
  name: 'datadog.datastreams.aggregator.flush_errors.count',
  unit: '',
  kind: 'counter',
} as const;

/** What a message passes a checkpoint with. */
export interface Passage {
  /** The message's headers: `produce` writes the pathway there, and `consume` reads it. */
  headers?: Record<string, unknown>;
  /** The default is the active one. */
  context?: Context;
}

const propagator = new DataStreamsPropagator();

/** Measures latency through queues, for Datadog's Data Streams Monitoring or for any sink. Recording never throws. */
export class DataStreams {
  private readonly buckets = new Buckets();
  /** The service, the environment and the primary tag, as they go into a hash. Undefined while it is off. */
  private node: string | undefined;
  private readonly toAgent: Pipeline | undefined;
  private readonly toSinks: Pipeline | undefined;
  private readonly pipelines: Pipeline[] = [];
  private readonly timer: NodeJS.Timeout | undefined;

  /** Throws if an option is invalid. */
  constructor(options: DataStreamsOptions = {}) {
    const config = configure(options);
    if (!config) return;
    const { node, agent, delivery } = config;
    this.node = node.service + node.env + node.primaryTag;
    const onError = (error: Error): void => {
      if (error.cause instanceof Failure) this.countFlushError(delivery.sinks.length > 0);
      delivery.onError?.(error);
    };
    this.toSinks = startPipeline(delivery);
    // The warnings about variables have just been logged.
    this.toAgent = agent
      ? startPipeline({ ...delivery, sinks: [agentSink(agent, node)], onError, settings: new Settings() })
      : undefined;
    this.pipelines = this.toAgent ? [this.toAgent, this.toSinks] : [this.toSinks];
    const feeder = { publish: () => void this.publish(Infinity), needsEventLoop: () => false };
    for (const pipeline of this.pipelines) pipeline.feeders.add(feeder);
    this.timer = setInterval(() => this.publish(Date.now()), BUCKET_MILLIS).unref();
  }

  /** A checkpoint for a message that is being sent. Returns the context with the new pathway. */
  produce(tags: EdgeTags, { headers, context: from = activeContext() }: Passage = {}): Context {
    return this.guarded(from, () => {
      const next = this.checkpoint({ ...tags, direction: 'out' }, from);
      if (headers) propagator.inject(next, headers, defaultTextMapSetter);
      return next;
    });
  }

  /** A checkpoint for a message that was received. Handle it within the returned context to go on with its pathway. */
  consume(tags: EdgeTags, { headers, context: from = activeContext() }: Passage = {}): Context {
    return this.guarded(from, () => {
      const before = headers
        ? propagator.extract(from.deleteValue(PATHWAY_KEY), headers, defaultTextMapGetter)
        : from;
      return this.checkpoint({ ...tags, direction: 'in' }, before);
    });
  }

  /** A checkpoint with exactly these tags. Without a pathway in the context, it starts one. */
  checkpoint(edgeTags: EdgeTags, from: Context = activeContext()): Context {
    return this.guarded(from, (node) => {
      const timestamp = Date.now();
      const {
        hash: parentHash = 0n,
        pathwayStart = timestamp,
        edgeStart = timestamp,
      } = getPathway(from) ?? {};
      const hash = pathwayHash(node, tagList(edgeTags), parentHash);
      const [pathwayLatency, edgeLatency] = [pathwayStart, edgeStart].map(
        (start) => (timestamp - start) / 1000,
      );
      this.add({ edgeTags, hash, parentHash, pathwayLatency, edgeLatency, timestamp });
      return from.setValue(PATHWAY_KEY, { hash, pathwayStart, edgeStart: timestamp });
    });
  }

  /** Adds a point that was measured elsewhere, or a Kafka offset. */
  add(item: PathwayPoint | KafkaOffset): void {
    this.guarded(
      undefined,
      () => void ('offset' in item ? this.buckets.addOffset(item) : this.buckets.addPoint(item)),
    );
  }

  /** Sends the open buckets too. Rejects within the timeout unless all is delivered; the data is kept. */
  async flush(): Promise<void> {
    this.publish(Infinity);
    await allOf(this.pipelines.map((pipeline) => run(pipeline.drain('flush'))));
  }

  /** Like `flush`, and then every call does nothing. */
  async shutdown(): Promise<void> {
    clearInterval(this.timer);
    this.publish(Infinity);
    this.node = undefined;
    await allOf(this.pipelines.map((pipeline) => pipeline.shutdown()));
  }

  /** What became of the points, by the name of each sink. The agent's is `datadog`. */
  stats(): Record<string, SinkStats> {
    return Object.assign({}, ...this.pipelines.map((pipeline) => pipeline.stats()));
  }

  private publish(upTo: number): void {
    const taken = this.buckets.take(upTo);
    this.toAgent?.push(taken);
    this.toSinks?.push(
      taken.filter(({ attributes }) => attributes.timestampType !== 'origin').map(withTagsAsAttributes),
    );
  }

  private countFlushError(hasSinks: boolean): void {
    if (hasSinks) this.toSinks?.push([aggregateOf(FLUSH_ERRORS, {}, Date.now(), Date.now(), oneValue(1))]);
    else metrics.getMeter('otel-sketch/datastreams').createCounter(FLUSH_ERRORS.name).add(1);
  }

  private guarded<Result>(unchanged: Result, record: (node: string) => Result): Result {
    try {
      return this.node === undefined ? unchanged : record(this.node);
    } catch (error) {
      this.pipelines[0].reject(1, 'Data Streams', messageOf(error));
      return unchanged;
    }
  }
}

/** Waits for all, so that one that fails cuts no other short. */
async function allOf(promises: Promise<void>[]): Promise<void> {
  await Promise.allSettled(promises);
  await Promise.all(promises);
}

function withTagsAsAttributes(aggregate: PartialAggregate): PartialAggregate {
  const { tags, hash } = aggregate.attributes as Labels;
  const pairs = tags.map((tag) => [tag.slice(0, tag.indexOf(':')), tag.slice(tag.indexOf(':') + 1)]);
  const attributes = cleanAttributes({ ...Object.fromEntries(pairs), 'pathway.hash': hash });
  // A bucket that is flushed early has not reached its end.
  return Object.assign(renamed(aggregate, aggregate.name, attributes), {
    end: Math.max(aggregate.start, Math.min(aggregate.end, Date.now())),
  });
}
