import assert from 'node:assert/strict';
import { test } from 'node:test';
import { statsumSink } from 'otel-sketch';
import { countAt, MINUTE, NOON } from '../support/bodies.mjs';
import { backend, CLI, freePort, receiver, run, sharedClock, start } from '../support/harness.mjs';
import { times } from '../support/random.mjs';
import { instrumented, resourceOf } from '../support/sdk.mjs';
import { idsOf, inSpan } from '../support/spans.mjs';

/** A server to which each host has sent what `record` records, and a way to run the command against it. */
async function filled(t, record, hosts = ['web-1']) {
  const server = await receiver(t);
  for (const host of hosts) {
    const resource = resourceOf({ 'service.name': 'shop', 'host.name': host });
    const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: server.url })], resource });
    record(meter, host);
    await provider.forceFlush();
  }
  return { ...server, ask: (...args) => run(t, [CLI, 'query', ...args, '--endpoint', server.url]) };
}

const cellsOf = (table) =>
  table
    .trimEnd()
    .split('\n')
    .map((line) => line.trim().split(/ {2,}/));

/** By RFC 4180. Gives an object for each row. */
function parseCsv(text) {
  const rows = [[]];
  for (const [, quoted, plain, end] of text.matchAll(/(?:"((?:[^"]|"")*)"|([^",\n]*))(,|\n)/gy)) {
    rows.at(-1).push(plain ?? quoted.replaceAll('""', '"'));
    if (end === '\n') rows.push([]);
  }
  const [headings, ...others] = rows.slice(0, -1);
  return others.map((row) => Object.fromEntries(headings.map((heading, at) => [heading, row[at]])));
}

function recordWaits(meter) {
  const wait = meter.createHistogram('checkout.duration', { unit: 's' });
  times(1500, () => wait.record(0.002, { route: '/cart', status: 200 }));
  times(3, () => wait.record(0.25, { route: '/pay', status: 503 }));
  wait.record(90, { route: '/pay', status: 500 }, inSpan(5));
}

test('the table has a row for each group, in readable units, and lists exemplars', async (t) => {
  const { ask } = await filled(t, recordWaits);
  const { code, stdout, stderr } = await ask(
    ...'checkout.duration --by route --from -15m --q 1,0 --below 0.3 --exemplars'.split(' '),
  );
  const [table, exemplars] = stdout.split('\n\n').map(cellsOf);
  assert.deepEqual([code, stderr], [0, '']);
  assert.deepEqual(table, [
    ['route', 'count', 'mean', 'min', 'p0', 'p100', 'max', '≤ 300 ms'],
    ['/cart', '1,500', '2 ms', '2 ms', '2 ms', '2 ms', '2 ms', '100.00%'],
    ['/pay', '4', '22.7 s', '250 ms', '250 ms', '1.5 min', '1.5 min', '75.00%'],
  ]);
  assert.deepEqual(
    exemplars.map((row) => row.toSpliced(2, 1)),
    [
      ['route', 'value', 'trace', 'span'],
      ['/pay', '1.5 min', ...Object.values(idsOf(5))],
    ],
  );
});

test('JSON is the answer of the API, and CSV has its exact numbers', async (t) => {
  const { ask, get } = await filled(t, recordWaits);
  const [from, to] = [Date.now() - 10 * MINUTE, Date.now() + MINUTE].map(String);
  const given = { from, to, where: 'status=5*', by: 'route', q: '0.5,0.999', below: '1' };
  const args = [
    'checkout.duration',
    '--exemplars',
    ...Object.entries(given).flatMap(([flag, value]) => [`--${flag}`, value]),
  ];
  const answer = await get('query', { name: 'checkout.duration', exemplars: true, ...given });
  assert.deepEqual(JSON.parse((await ask(...args, '--json')).stdout), answer);

  const [{ start, end, quantiles, exemplars }] = answer.series;
  const iso = (time) => new Date(time).toISOString();
  assert.deepEqual(parseCsv((await ask(...args, '--format', 'csv')).stdout), [
    {
      ...{
        start: iso(start),
        end: iso(end),
        name: 'checkout.duration',
        unit: 's',
        kind: 'histogram',
        route: '/pay',
      },
      ...{ count: '4', sum: '90.75', min: '0.25', max: '90', last: String(answer.series[0].last) },
      ...{ p50: String(quantiles[0.5]), 'p99.9': String(quantiles[0.999]), below_1: '3' },
      ...{
        exemplar_value: '90',
        exemplar_time: iso(exemplars[0].time),
        trace_id: idsOf(5).traceId,
        span_id: idsOf(5).spanId,
      },
    },
  ]);
});

test('counters show their increase step by step, and levels combine as asked', async (t) => {
  sharedClock(t, NOON + 10 * MINUTE);
  const record = (meter, host) => meter.createGauge('heap', { unit: 'By' }).record(host === 'a' ? 2e6 : 5e6);
  const { ask, url } = await filled(t, record, ['a', 'b']);
  for (const [minute, amount] of [
    [1, 2],
    [2, 3],
    [7, 12_500],
  ])
    await countAt(url, 'jobs', NOON + minute * MINUTE, amount);
  assert.deepEqual(cellsOf((await ask('jobs', '--step', '5m')).stdout), [
    ['start', 'sum'],
    ['2030-01-15T12:00Z', '5'],
    ['2030-01-15T12:05Z', '12.5k'],
  ]);
  assert.deepEqual(cellsOf((await ask('heap', '--combine', 'sum')).stdout), [
    ['last', 'mean', 'min', 'max'],
    ['7 MB', '3.5 MB', '2 MB', '5 MB'],
  ]);
});

test("users' text stays text in a terminal and in a spreadsheet, and JSON has it exactly", async (t) => {
  const inCsv = new Map([
    ['\x1b[2J\x1b]0;title\x07', '�[2J�]0;title�'],
    ['\x9b31m\x7f\r', '�31m��'],
    ['a\u202eb\u2066c\u200f\u2028', 'a�b�c��'],
    ['two\nlines, "quoted"', 'two\nlines, "quoted"'],
    ['=1+1', "'=1+1"],
    [' +1', "' +1"],
    ['-1', "'-1"],
    ['@A1', "'@A1"],
    ['＝A1', "'＝A1"],
    ['\t=A1', "\t'=A1"],
    ['a;=A1', "a;'=A1"],
    ['größe 日本', 'größe 日本'],
    [-7, '-7'],
  ]);
  const { ask } = await filled(t, (meter) => {
    for (const text of inCsv.keys())
      meter.createCounter('jobs', { unit: '\x1b[5m' }).add(1, { '=key': text });
  });
  const [table, csv, json, unknown] = await Promise.all([
    ...['table', 'csv', 'json'].map((format) => ask('jobs', '--by', '=key', '--format', format)),
    ask('\x1b[2Jjobs'),
  ]);
  for (const { stdout, stderr } of [table, csv, json, unknown])
    assert.doesNotMatch((stdout + stderr).replace(/[\n\t]/g, ''), /[\p{Cc}\u202e\u2066\u200f\u2028]/u);
  assert.equal(cellsOf(table.stdout).length, 1 + inCsv.size);
  assert.deepEqual(new Set(parseCsv(csv.stdout).map((row) => row["'=key"])), new Set(inCsv.values()));
  assert.deepEqual(
    new Set(JSON.parse(json.stdout).series.map(({ attributes }) => attributes['=key'])),
    new Set(inCsv.keys()),
  );
});

test('what is not found, and each mistake, gets one line on stderr and its exit code', async (t) => {
  const { ask } = await filled(t, recordWaits);
  const NAME = 'checkout.duration';
  for (const [args, expectedCode, line] of [
    [['chekout_duration'], 1, /there is no metric chekout_duration \(did you mean checkout.duration\?\)/],
    [['checkout'], 1, /did you mean checkout.duration/],
    [[NAME, '--project', 'other'], 1, /nor any other in this project/],
    [[NAME, '--where', 'route=/none'], 0, /has no data in this range that matches --where/],
    [[NAME, '--from', '-3h', '--to', '-2h'], 0, /has no data in this range\n/],
    [[NAME, '--q', '99'], 2, /q must be .* from 0 to 1/],
    [[NAME, '--format', 'xml'], 2, /--format must be one of table, json, csv/],
    [[NAME, '--json', '--csv'], 2, /choose one format/],
  ]) {
    const { code, stdout, stderr } = await ask(...args);
    assert.deepEqual([code, stdout, stderr.split('\n').length], [expectedCode, '', 2], stderr);
    assert.match(stderr, line);
  }
  const { stdout, stderr } = await ask(NAME, '--by', 'rout', '--csv');
  assert.equal(parseCsv(stdout).length, 1);
  assert.match(stderr, /none of these series has the attribute rout/);
});

test("the server's warnings go to stderr, and another kind of endpoint is named as such", async (t) => {
  const entry = { name: 'a', unit: '', kind: 'counter', attributes: {}, sum: 1, quantiles: {} };
  const answers = [{ series: [entry], warnings: ['a step\x1b is left out'] }, { status: 'ok' }];
  const { endpoint } = await backend(t, (_, at) => [200, answers[at]]);
  const ask = (at) => run(t, [CLI, 'query', 'a', '--endpoint', at]);
  const { stdout, stderr } = await ask(endpoint);
  assert.deepEqual([stdout, stderr], ['sum\n  1\n', 'otel-sketch: a step� is left out\n']);
  assert.match((await ask(endpoint)).stderr, /not as otel-sketch serve does/);
  assert.match((await ask(`127.0.0.1:${await freePort()}`)).stderr, /no answer from .*ECONNREFUSED/);
});

test('a closed pipe is no error', async (t) => {
  const { url } = await filled(t, recordWaits);
  const { child, ended } = start(t, [CLI, 'query', 'checkout.duration', '--endpoint', url]);
  child.stdout.destroy();
  const { code, stderr } = await ended;
  assert.deepEqual([code, stderr], [0, '']);
});
