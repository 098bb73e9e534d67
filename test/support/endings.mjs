// Ends ending-app.cjs with and without otel-sketch, and compares the two. A launcher starts it: see launchers.mjs.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { copyFileSync, existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { backend, listen, ROOT, receiver, until } from './harness.mjs';

export const ENDING_APP = join(ROOT, 'test/support/ending-app.cjs');

const MAX_DELAY_MILLIS = 100;
/** The default wait is 1 s. The rest is for a busy machine to start and stop a thread. */
const MAX_LINGER_MILLIS = 2000;
/** A busy machine can make any one run late. */
const TRIES = 6;

/** How many values the app records in an ending: 20, one in its listener, and one for each drained request. */
function valuesOf({ name, signal }) {
  if (!signal || name === 'no listener') return 20;
  return name === 'a drain' ? 26 : 21;
}

export const titleOf = ({ name, signal }) => (signal ? `${signal} with ${name}` : name);

/** The near end of a connection. Nothing listens there, and unlike a free port, it cannot go to another test. */
async function refusingPort(t) {
  const socket = connect({
    port: await listen(t, createServer()),
    host: '127.0.0.1',
    localAddress: '127.0.0.1',
  });
  t.after(() => socket.destroy());
  await once(socket, 'connect');
  return socket.localPort;
}

/** The time is checked apart, so that a busy machine costs another try and not the totals. */
export const deliveringTo = (url) => ({
  OTEL_EXPORTER_SKETCH_ENDPOINT: url,
  OTEL_EXPORTER_SKETCH_EXIT_TIMEOUT: '20000',
});

/** Our real server, and the variables that point an app at it, at a closed port and at one that never answers. */
export async function backends(t) {
  const server = await receiver(t);
  const hanging = await backend(t, () => undefined);
  const variables = {
    up: deliveringTo(server.url),
    refusing: { OTEL_EXPORTER_SKETCH_ENDPOINT: `http://127.0.0.1:${await refusingPort(t)}` },
    hanging: { OTEL_EXPORTER_SKETCH_ENDPOINT: hanging.endpoint },
  };
  return { server, variables };
}

let runs = 0;

/** Runs the app once, in a folder of its own within the launcher's project. */
async function end(t, launcher, { name, signal }, way, variables) {
  const cwd = mkdtempSync(join(launcher.project, 'run-'));
  t.after(() => rmSync(cwd, { recursive: true, force: true, maxRetries: 3 }));
  copyFileSync(launcher.app ?? ENDING_APP, join(cwd, 'app.cjs'));
  const file = join(cwd, 'journal');
  const journal = () =>
    existsSync(file) ? readFileSync(file, 'utf8').split('\n').slice(0, -1).map(JSON.parse) : [];
  const find = (wanted) => journal().find(({ event }) => event === wanted);

  const metric = `run${++runs}`;
  // Nothing in the app comes before a preload, so there the app itself loads otel-sketch/register.
  const isPreloaded = way === 'register' && !name.endsWith('before us') && !launcher.app;
  const env = {
    ...variables,
    ENDING: name,
    JOURNAL: file,
    METRIC: metric,
    SIGNAL: signal ?? '',
    WAY: isPreloaded ? 'preload' : way,
  };
  const app = await launcher.launch(t, { cwd, env, isPreloaded, noted: (event) => until(() => find(event)) });
  let hasEnded = false;
  void Promise.allSettled([app.ended]).then(() => (hasEnded = true));
  await until(() => hasEnded || find('ready'));
  const ready = find('ready');
  if (!ready) assert.fail(`It never got ready: ${JSON.stringify(await app.ended)}`);

  const begun = signal ? Date.now() : ready.time;
  if (signal) await app.stop(signal, ready.pid);
  const { stderr, ...exit } = await app.ended;
  return {
    metric,
    stderr,
    seen: { exit, calls: journal().map(({ event, args }) => [event, ...args]) },
    delay: (find('heard')?.time ?? begun) - begun,
    linger: Date.now() - begun,
  };
}

async function checkTotals(server, ending, { metric, stderr }) {
  const count = valuesOf(ending);
  const arrived = (await server.query(metric)).map((series) => [series.count, series.sum]);
  assert.deepEqual(
    arrived,
    [[count, (count * (count + 1)) / 2]],
    `arrived: [${arrived}] of ${count}\n${stderr}`,
  );
  assert.doesNotMatch(stderr, /^otel-sketch: /m);
}

class Late extends Error {}

/** Times count from those without us, which are the launcher's own. */
function checkTimes(withUs, without) {
  const delay = withUs.delay - without.delay;
  const linger = withUs.linger - without.linger;
  if (delay >= MAX_DELAY_MILLIS) throw new Late(`the listener was called ${delay} ms later`);
  if (linger >= MAX_LINGER_MILLIS) throw new Late(`the process lived ${linger} ms longer`);
}

/** A subtest for each of `cells`, which are `[way, state of the backend]`. Returns what was seen without us. */
export async function compareEnding(t, { server, variables }, launcher, ending, cells) {
  const endWithoutUs = () => end(t, launcher, ending, 'none');
  const first = await endWithoutUs();

  const compare = async (t, way, state, without) => {
    const withUs = await end(t, launcher, ending, way, variables[state]);
    assert.deepEqual(withUs.seen, without.seen);
    if (state === 'up') await checkTotals(server, ending, withUs);
    else if (!launcher.dropsLastLines) assert.match(withUs.stderr, /otel-sketch: /, 'the loss is reported');
    checkTimes(withUs, without);
  };
  // First tries run together. Further ones run alone, so that they do not slow each other down.
  const firstTries = await Promise.allSettled(cells.map(([way, state]) => compare(t, way, state, first)));
  for (const [at, [way, state]] of cells.entries()) {
    await t.test(`${way}, backend ${state}`, async (t) => {
      let failure = firstTries[at].reason;
      for (let tried = 1; tried < TRIES && failure && (failure instanceof Late || launcher.isRacy); tried++) {
        const without = await endWithoutUs();
        failure = await compare(t, way, state, without).catch((error) => error);
      }
      if (failure) throw failure;
    });
  }
  return first.seen;
}
