// What a whole service pays for its metrics in a minute. All contenders run at once, each with its own backend.
import assert from 'node:assert/strict';
import { fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { figure, table } from './measure.mjs';

const LOADS = [
  [20, 200],
  [200, 2000],
  [2000, 2000],
];
/** So that no two export at the same moment. */
const STAGGER_MILLIS = 370;

/** The first and the second minute of one process. */
async function minutesOf(words, turn, { cwd, execPath = process.execPath }) {
  await new Promise((resolve) => setTimeout(resolve, turn * STAGGER_MILLIS));
  const backend = fork(new URL('./backend.mjs', import.meta.url));
  const [endpoint] = await once(backend, 'message');
  const [contender, ...numbers] = words.split(' ');
  const stdio = ['ignore', 'pipe', 'inherit'];
  const service = spawn(execPath, ['bench/cases/service.cjs', contender, endpoint, ...numbers], {
    cwd,
    stdio,
  });
  const ended = once(service, 'close');
  const minutes = [];
  for await (const line of createInterface(service.stdout)) {
    backend.send('bytes');
    minutes.push({ ...JSON.parse(line), bytes: (await once(backend, 'message'))[0] });
  }
  backend.kill();
  assert.deepEqual([(await ended)[0], minutes.length], [0, 2], words);
  return minutes;
}

export async function wholeCost(title, options = {}) {
  const pairs = [
    ...LOADS.map(([rate, series]) => ['defaults', `ours ${rate} ${series}`, `stock ${rate} ${series}`]),
    ...LOADS.slice(0, 2).map(([rate, series]) => [
      'both 60 s',
      `ours ${rate} ${series} 60`,
      `stock ${rate} ${series}`,
    ]),
    ['both 5 s, stock delta exponential', 'ours 200 2000', 'exponential 200 2000 5'],
  ];
  const contenders = [...new Set([...pairs.flatMap(([, ...both]) => both), 'none 200 2000'])];
  const results = new Map(
    await Promise.all(contenders.map(async (words, turn) => [words, await minutesOf(words, turn, options)])),
  );
  const rows = pairs.map(([settings, ourWords, stockWords]) => {
    const [[ourFirst, ours], [stockFirst, stock]] = [results.get(ourWords), results.get(stockWords)];
    const more = Math.round(ours.megabytes - stock.megabytes);
    return [
      ourWords.split(' ').slice(1, 3).join(', '),
      settings,
      `${figure(ours.cpuMillis)} ÷ ${figure(stock.cpuMillis)} = ${(ours.cpuMillis / stock.cpuMillis).toFixed(2)}×`,
      `${(ourFirst.cpuMillis / stockFirst.cpuMillis).toFixed(2)}×`,
      `${more < 0 ? '' : '+'}${more} MB`,
      `${figure(ours.bytes / 1000)} kB, ${(ours.bytes / stock.bytes).toFixed(2)}×`,
    ];
  });
  const head = ['requests a second, series', 'settings', 'CPU ms, ours ÷ stock', 'in the first minute'];
  table(title, [...head, 'resident memory', 'bytes sent'], rows);
  console.log(
    `\nWith no metrics at all, the process takes ${figure(results.get('none 200 2000')[1].cpuMillis)} ms.`,
  );
}
