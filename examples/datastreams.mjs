// Latency through a queue, printed. Leave `sinks` out, and it goes to the Datadog agent.
import { setTimeout as sleep } from 'node:timers/promises';
import { consoleSink } from 'otel-sketch';
import { DataStreams } from 'otel-sketch/datastreams';

const streams = new DataStreams({ service: 'shop', sinks: [consoleSink({ statistics: 'average' })] });
const queue = { type: 'kafka', topic: 'orders' };

const message = { headers: {}, value: 'order 1' };
streams.produce(queue, { headers: message.headers });
streams.add({ type: 'produce', topic: 'orders', partition: 0, offset: 1 });

await sleep(50);
streams.consume({ ...queue, group: 'billing' }, { headers: message.headers });
streams.add({ type: 'commit', topic: 'orders', partition: 0, offset: 1, group: 'billing' });
await streams.shutdown();
