// One record within a span: `tracing.mjs <none|sampled|rare> <on|off>`. Of rare spans, one in 100 is sampled.
import assert from 'node:assert/strict';
import { context } from '@opentelemetry/api';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import { ways } from '../../test/support/sdk.mjs';
import { inSpan } from '../../test/support/spans.mjs';
import { nanosACall } from '../measure.mjs';
import { httpAttributes, latencies, SIZE } from '../workload.mjs';

const [spans, exemplars] = process.argv.slice(2);
/** Entering a context costs more than a record, so each span has this many. */
const RECORDS_A_SPAN = 50;

if (spans !== 'none') new NodeTracerProvider().register();
const { reader } = ways.reader({ sinks: [], exemplars: exemplars === 'on' });
const histogram = new MeterProvider({ readers: [reader] }).getMeter('bench').createHistogram('m');
const contexts = Array.from({ length: 1000 }, (_, at) =>
  inSpan(at + 1, spans === 'sampled' || at % 100 === 0),
);

let call = 0;
function recordSome() {
  for (const end = call + RECORDS_A_SPAN; call < end; call++)
    histogram.record(latencies[call & (SIZE - 1)], httpAttributes(call));
}
const { nanos } = nanosACall((calls) => {
  for (let span = 0; span < calls / RECORDS_A_SPAN; span++)
    context.with(contexts[span % contexts.length], recordSome);
}, 500_000);

const [{ dataPoints }] = (await reader.collect()).resourceMetrics.scopeMetrics[0].metrics;
assert.equal(
  dataPoints.some(({ aggregate }) => aggregate.exemplars),
  spans !== 'none' && exemplars === 'on',
);
console.log(JSON.stringify({ nanos }));
