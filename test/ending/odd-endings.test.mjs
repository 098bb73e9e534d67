// Endings that no ordinary event announces. Each is compared with the same program without us.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { freePort, receiver, run, scratch } from '../support/harness.mjs';

const RECORD = `
  const meter = require('@opentelemetry/api').metrics.getMeter('app');
  const jobs = meter.createCounter('jobs');
  jobs.add(5);`;
const STAY = 'setInterval(() => {}, 1000);';
/** From another process, as a launcher would send it. */
const SIGNAL = `require('node:child_process').exec('kill -TERM ' + process.pid);`;

const ENDINGS = {
  'an uncaughtException listener that throws': `process.on('uncaughtException', (error) => { throw error; }); setTimeout(() => { throw new Error('x'); });`,
  'a listener that is added only if there is none': `if (!process.listenerCount('SIGTERM')) process.on('SIGTERM', () => { console.log('cleanup'); process.exit(); }); ${STAY} ${SIGNAL}`,
  'a listener that counts the others after its cleanup': `process.once('SIGTERM', () => setTimeout(() => process.listeners('SIGTERM').length === 0 && process.exit(3), 20)); ${STAY} ${SIGNAL}`,
  'a second signal after a once listener': `process.once('SIGTERM', () => setTimeout(() => { ${SIGNAL} })); ${STAY} ${SIGNAL}`,
  'a listener that was removed again': `const f = () => {}; process.on('SIGTERM', f); setTimeout(() => { process.off('SIGTERM', f); setTimeout(() => { ${SIGNAL} }); }); ${STAY}`,
  'a signal to itself, with nothing left to do': `process.removeAllListeners('SIGTERM'); process.kill(process.pid, 'SIGTERM'); console.log('never');`,
  'all listeners removed': 'process.removeAllListeners(); process.exit(4);',
  'a working folder that is gone': `process.chdir(process.env.FOLDER); process.cwd(); require('node:fs').rmdirSync(process.env.FOLDER); process.exit(4);`,
  'a callback that opens something and leaves it open': `meter.createObservableGauge('pool').addCallback(async (result) => { ${STAY} result.observe(1); }); process.exitCode = 2;`,
};

const outcomeOf = ({ code, signal, stdout }) => ({ code, signal, stdout });

for (const [name, ending] of Object.entries(ENDINGS)) {
  test(name, async (t) => {
    const { url, query } = await receiver(t);
    const env = () => ({
      OTEL_EXPORTER_SKETCH_ENDPOINT: url,
      OTEL_EXPORTER_SKETCH_EXIT_TIMEOUT: '20000',
      FOLDER: scratch(t),
    });
    const without = await run(t, ['-e', RECORD + ending], { env: env() });
    const withUs = await run(t, ['-r', 'otel-sketch/register', '-e', RECORD + ending], { env: env() });
    assert.deepEqual([outcomeOf(withUs), (await query('jobs'))[0]?.sum], [outcomeOf(without), 5]);
  });
}

test('the wait ends although a test has frozen the clock', async (t) => {
  const env = { OTEL_EXPORTER_SKETCH_ENDPOINT: String(await freePort()) };
  const source = `${RECORD} performance.now = () => 0; process.exit(2);`;
  const { code, stderr } = await run(t, ['-r', 'otel-sketch/register', '-e', source], { env });
  assert.deepEqual([code, /1 undelivered points/.test(stderr)], [2, true]);
});
