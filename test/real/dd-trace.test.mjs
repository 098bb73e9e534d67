import assert from 'node:assert/strict';
import { test } from 'node:test';
import { DDSketch } from '@datadog/sketches-js';
import { decode } from '@msgpack/msgpack';
import { DataStreams, getPathway } from 'otel-sketch/datastreams';
import { backend, run } from '../support/harness.mjs';
import { assertNear } from '../support/numbers.mjs';
import { only } from '../support/sdk.mjs';
import { peer } from './peers.mjs';

const SENT_AT = 1_800_000_001_000;
const LATENCY_MILLIS = 3000;

/** Has Datadog's tracer consume a message and produce another. All its other traffic is off. */
async function relayThroughDatadog(t, endpoint, headers) {
  const source = `
    Date.now = () => ${SENT_AT + LATENCY_MILLIS};
    const tracer = require(${JSON.stringify(peer.resolve('dd-trace'))}).init({ plugins: false, startupLogs: false });
    const out = {};
    tracer.dataStreamsCheckpointer.setConsumeCheckpoint('kafka', 'orders', ${JSON.stringify(headers)});
    tracer.dataStreamsCheckpointer.setProduceCheckpoint('kafka', 'invoices', out);
    console.log(JSON.stringify(out));`;
  const off = [
    'INSTRUMENTATION_TELEMETRY',
    'REMOTE_CONFIGURATION',
    'CRASHTRACKING',
    'EXPERIMENTAL_PROPAGATE_PROCESS_TAGS',
  ];
  const env = {
    ...{ DD_TRACE_AGENT_URL: endpoint, DD_SERVICE: 'relay', DD_ENV: 'test', DD_DATA_STREAMS_ENABLED: 'true' },
    ...Object.fromEntries(off.map((feature) => [`DD_${feature}_ENABLED`, 'false'])),
  };
  return JSON.parse((await run(t, ['-e', source], { env })).stdout);
}

function pointsOf({ requests }) {
  const { headers, method, body } = requests.find(({ url }) => url === '/v0.1/pipeline_stats');
  const payload = decode(body, { useBigInt64: true });
  // That tracer keeps no origin buckets, and does not name the type of the others.
  const points = payload.Stats[0].Stats.filter(({ TimestampType }) => TimestampType !== 'origin');
  const head = [
    method,
    only(headers, 'content-type content-encoding datadog-meta-lang'),
    only(payload, 'Env Service Lang'),
    only(payload.Stats[0], 'Start Duration Backlogs'),
  ];
  return { head, points: points.sort((a, b) => a.EdgeTags[0].localeCompare(b.EdgeTags[0])) };
}

test('headers pass both ways with dd-trace, and the payloads agree', async (t) => {
  t.mock.timers.enable({ apis: ['Date'], now: SENT_AT });
  const [ours, theirs] = [await backend(t, () => [202]), await backend(t, () => [202, '{}'])];
  const [first, relay] = [
    new DataStreams({ service: 'shop', sinks: [{ name: 'none', send() {} }] }),
    new DataStreams({ service: 'relay', env: 'test', endpoint: ours.endpoint }),
  ];
  const [sent, relayed] = [{}, {}];
  first.produce({ type: 'kafka', topic: 'orders' }, { headers: sent });
  t.mock.timers.tick(LATENCY_MILLIS);

  const fromDatadog = await relayThroughDatadog(t, theirs.endpoint, sent);
  const context = relay.consume(
    { type: 'kafka', topic: 'orders', manual_checkpoint: 'true' },
    { headers: sent },
  );
  relay.produce(
    { type: 'kafka', topic: 'invoices', manual_checkpoint: 'true' },
    { headers: relayed, context },
  );
  await relay.shutdown();
  assert.deepEqual(fromDatadog, relayed);
  assert.equal(getPathway(first.consume({}, { headers: fromDatadog })).pathwayStart, SENT_AT);

  const [actual, expected] = [pointsOf(ours), pointsOf(theirs)];
  assert.deepEqual(actual.head, expected.head);
  assert.deepEqual(
    ...[actual, expected].map(({ points }) => points.map((point) => only(point, 'Hash ParentHash EdgeTags'))),
  );
  assert.equal(actual.points.length, 2);
  for (const [at, point] of actual.points.entries()) {
    for (const field of ['PathwayLatency', 'EdgeLatency']) {
      const [mine, datadogs] = [point, expected.points[at]].map((each) => DDSketch.fromProto(each[field]));
      assert.equal(mine.count, datadogs.count);
      // sketches-js reads an index as one bin lower than the Go library does, which we follow.
      assertNear(mine.getValueAtQuantile(0.5) * mine.mapping.gamma, datadogs.getValueAtQuantile(0.5), 0.016);
    }
  }
  assert.equal(DDSketch.fromProto(actual.points[0].EdgeLatency).store.keyAtRank(0), 101);
});
