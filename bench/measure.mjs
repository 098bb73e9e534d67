import { execFileSync } from 'node:child_process';
import { cpus } from 'node:os';

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
export const figure = (value) => Number(value.toPrecision(3)).toLocaleString('en-US');
export const machine = () => `${cpus().length} cores of ${cpus()[0].model}, Node ${process.version}`;

/** Runs each contender in a process of its own, in turn and `rounds` times. Gives the median of each figure. */
export function interleaved(
  file,
  contenders,
  { rounds = 5, execPath = process.execPath, cwd, flags = [] } = {},
) {
  const runs = new Map(contenders.map((contender) => [contender, []]));
  for (let round = 0; round < rounds; round++) {
    for (const [contender, results] of runs) {
      const args = ['--expose-gc', ...flags, `bench/cases/${file}`, ...contender.split(' ')];
      results.push(JSON.parse(execFileSync(execPath, args, { cwd, stdio: ['ignore', 'pipe', 'inherit'] })));
    }
  }
  const medians = (results) =>
    Object.fromEntries(
      Object.keys(results[0]).map((key) => [key, median(results.map((result) => result[key]))]),
    );
  return Object.fromEntries([...runs].map(([contender, results]) => [contender, medians(results)]));
}

export function table(title, head, rows) {
  const line = (cells) =>
    `| ${cells.map((cell) => (typeof cell === 'number' ? figure(cell) : cell)).join(' | ')} |`;
  console.log([`\n${title}\n`, line(head), line(head.map(() => '---')), ...rows.map(line)].join('\n'));
}

/** The JavaScript heap and the array buffers outside it, after garbage collection. */
export async function liveBytes() {
  for (let pass = 0; pass < 3; pass++) {
    globalThis.gc();
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** Calls `run(count)` to warm up and then in timed batches. Gives the median nanoseconds a call. */
export function nanosACall(run, count, batches = 7) {
  const timings = Array.from({ length: batches + 2 }, () => {
    const began = performance.now();
    run(count);
    return ((performance.now() - began) * 1e6) / count;
  });
  return { nanos: median(timings.slice(2)), calls: count * (batches + 2) };
}
