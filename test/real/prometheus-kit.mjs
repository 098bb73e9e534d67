// Debian's Prometheus on loopback.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort, scratch, start, until } from '../support/harness.mjs';

/**
 * Starts it with a store of its own. `targets` are ports on 127.0.0.1, which it scrapes as the job `app`; `scrape`
 * adds to that job's settings. It takes remote writes at `writeUrl`. Without `isNative` it scrapes OpenMetrics.
 * It begins to scrape only about five seconds after it has started.
 */
export async function prometheus(t, { targets = [], scrape, isNative = true, intervalMillis = 500 } = {}) {
  const [port, cwd] = [await freePort(), scratch(t)];
  const job = {
    job_name: 'app',
    scrape_interval: `${intervalMillis}ms`,
    scrape_timeout: `${intervalMillis}ms`,
    static_configs: [{ targets: targets.map((target) => `127.0.0.1:${target}`) }],
    ...scrape,
  };
  // JSON is YAML.
  writeFileSync(join(cwd, 'config.yml'), JSON.stringify({ scrape_configs: targets.length > 0 ? [job] : [] }));
  const flags = [
    '--config.file=config.yml',
    '--storage.tsdb.path=data',
    `--web.listen-address=127.0.0.1:${port}`,
    '--web.enable-remote-write-receiver',
    `--enable-feature=exemplar-storage${isNative ? ',native-histograms' : ''}`,
  ];
  const url = `http://127.0.0.1:${port}`;
  const api = async (route, parameters) => {
    const answer = await (await fetch(`${url}/api/v1/${route}?${new URLSearchParams(parameters)}`)).json();
    if (answer.status !== 'success') throw new Error(`${route}: ${answer.error}`);
    return answer.data;
  };
  const query = async (promql, millis) =>
    (await api('query', { query: promql, ...(millis && { time: millis / 1000 }) })).result;
  /** The number of a query's first series, or undefined if it has none. */
  const value = async (promql, millis) => {
    const [first] = await query(promql, millis);
    return first && Number(first.value[1]);
  };
  let running;
  const server = {
    port,
    url,
    writeUrl: `${url}/api/v1/write`,
    api,
    query,
    value,
    /** Waits until a query gives this number. */
    reaches: (promql, expected) =>
      until(async () => (await value(promql)) === expected, 60_000).catch(async () => {
        const errors = (await api('targets')).activeTargets.map(({ lastError }) => lastError);
        throw new Error(`${promql} is ${await value(promql)}, not ${expected}. ${errors.join(' ')}`);
      }),
    log: () => running.output.stderr,
    stop: () => running.child.kill('SIGTERM') && running.ended,
    start() {
      running = start(t, flags, { command: 'prometheus', cwd });
      return running.printed(/Server is ready to receive web requests/);
    },
  };
  await server.start();
  return server;
}
