// `npm run bench [-- part ...]`. docs/performance.md has the method.
import { prepare } from '../scripts/matrix.mjs';
import { figure, interleaved, machine, table } from './measure.mjs';
import { wholeCost } from './service.mjs';

const ratio = (a, b) => `${figure(a / b)}×`;

const WIDE = { reader: 'SketchMetricReader', stock: 'stock SDK' };

function record(title, all, options) {
  const rows = ['histogram', 'wide', 'counter'].flatMap((instrument) => {
    const contenders = instrument === 'wide' ? WIDE : all;
    const results = interleaved(
      'record.mjs',
      Object.keys(contenders).map((contender) => `${contender} ${instrument}`),
      options,
    );
    const nanos = (contender) => results[`${contender} ${instrument}`].nanos;
    return Object.entries(contenders).map(([contender, name]) => [
      instrument,
      name,
      nanos(contender),
      ratio(nanos(contender), nanos('reader')),
    ]);
  });
  table(title, ['instrument', 'contender', 'ns a call', 'against ours'], rows);
}

const MAIN = { reader: 'SketchMetricReader', stock: 'stock SDK', 'prom-client': 'prom-client' };

const parts = {
  service: () => wholeCost(`A service's second minute, SDK 2 on Node ${process.version}`),
  'service-sdk3': () =>
    wholeCost("A service's second minute, SDK 3 on Node 24", prepare({ sdk: '3.1.2', node: '24' })),
  record() {
    const more = {
      exporter: 'SketchMetricExporter in a stock reader',
      'reader+stock': 'ours and a stock reader',
      'stock+stock': 'two stock readers',
    };
    record(`Recording, SDK 2 on Node ${process.version}`, { ...MAIN, ...more });
  },
  sdk3: () => record('Recording, SDK 3 on Node 24', MAIN, prepare({ sdk: '3.1.2', node: '24' })),
  tracing() {
    const results = interleaved('tracing.mjs', [
      'none off',
      'none on',
      'sampled off',
      'sampled on',
      'rare off',
      'rare on',
    ]);
    const rows = ['none', 'sampled', 'rare'].map((spans) => {
      const [off, on] = [results[`${spans} off`].nanos, results[`${spans} on`].nanos];
      return [spans, off, on, ratio(on, off)];
    });
    table('What exemplars add to a record, ns', ['spans', 'exemplars off', 'on', 'on ÷ off'], rows);
  },
  add() {
    const results = interleaved('add.mjs', [
      'sketch',
      'bound',
      'sketches-js',
      'hdr-histogram-js',
      'perf_hooks',
    ]);
    const rows = Object.entries(results).map(([name, { nanos }]) => [
      name,
      nanos,
      ratio(nanos, results.sketch.nanos),
    ]);
    table('One value into one histogram', ['contender', 'ns a call', 'against Sketch.add'], rows);
  },
  allocation() {
    const flags = ['--min-semi-space-size=256', '--max-semi-space-size=256'];
    const results = interleaved('allocation.mjs', ['ours', 'bound', 'stock'], { rounds: 3, flags });
    table(
      'Allocation on a known series',
      ['contender', 'bytes a record'],
      Object.entries(results).map(([name, { bytes }]) => [name, bytes.toFixed(2)]),
    );
  },
  export() {
    const results = interleaved('export.mjs', ['ours 10000', 'stock 10000', 'ours 100000'], { rounds: 3 });
    const [ours, stock, large] = Object.values(results);
    const measures = {
      bytesASeries: 'memory a series, bytes',
      millis: 'collect and encode, ms',
      bytes: 'bytes sent, gzipped',
      stall: 'longest stall, ms',
      firstStall: 'longest stall of the first export, ms',
    };
    const rows = Object.entries(measures).map(([key, name]) => [
      name,
      ours[key],
      stock[key],
      ratio(ours[key], stock[key]),
      large[key],
      ratio(large[key], ours[key]),
    ]);
    table(
      '10,000 series of 100 values',
      ['measure', 'ours', 'stock', 'ours ÷ stock', 'ours at 100,000', '÷ at 10,000'],
      rows,
    );
  },
  scrape() {
    const contenders = ['ours text', 'stock text', 'ours protobuf'];
    const [ours, stock, protobuf] = Object.values(interleaved('scrape.mjs', contenders, { rounds: 1 }));
    const rows = Object.entries({
      millis: 'CPU, ms',
      stall: 'longest stall, ms',
      firstStall: 'longest stall of the first scrape, ms',
      bytes: 'bytes sent',
      bytesASeries: 'memory a series, bytes',
    }).map(([key, name]) => [name, ours[key], stock[key], ratio(ours[key], stock[key]), protobuf[key]]);
    const head = ['measure', 'ours', 'stock', 'ours ÷ stock', 'ours, both kinds in protobuf'];
    table('A scrape of 10,000 histograms', head, rows);
  },
  import() {
    const [ours, stock] = Object.values(
      interleaved('import.cjs', ['otel-sketch', '@opentelemetry/exporter-metrics-otlp-proto'], {
        rounds: 31,
      }),
    );
    const rows = Object.entries({ millis: 'import', withSetUp: 'import and construct' }).map(
      ([key, name]) => [name, ours[key], stock[key], ratio(ours[key], stock[key])],
    );
    table('Start-up, ms', ['measure', 'ours', 'OTLP exporter', 'ours ÷ theirs'], rows);
  },
  http() {
    const results = interleaved('http.cjs', ['none', 'stock', 'ours'], { rounds: 21 });
    const rows = Object.entries(results).map(([name, { perSecond }]) => [
      name,
      perSecond,
      ratio(perSecond, results.none.perSecond),
    ]);
    table('An instrumented HTTP server', ['metrics', 'requests a second', 'against none'], rows);
  },
};

console.log(machine());
for (const name of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts)) await parts[name]();
