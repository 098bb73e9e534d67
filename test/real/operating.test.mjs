import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { countAt, dattssBody, postStatsum, statsumBody } from '../support/bodies.mjs';
import { CLI, call, ROOT, receiver, run, scratch, start } from '../support/harness.mjs';

const cwd = join(ROOT, 'examples/server');

test('systemd accepts the unit without a remark', async (t) => {
  const { code, stderr } = await run(t, ['verify', './otel-sketch.service'], {
    command: 'systemd-analyze',
    cwd,
  });
  assert.deepEqual([code, stderr.split('\n').filter((line) => line.includes('otel-sketch'))], [0, []]);
});

test("the unit's command starts a server, which ends cleanly at SIGTERM", async (t) => {
  const unit = readFileSync(join(cwd, 'otel-sketch.service'), 'utf8');
  const words = /^ExecStart=.* otel-sketch (.*)$/m.exec(unit)[1].replace('0.0.0.0', '127.0.0.1').split(' ');
  const folder = scratch(t);
  const flags = words.map((word) => word.replace(/^\$\{STATE_DIRECTORY\}$/, folder));
  const { printed, child, ended } = start(t, [CLI, ...flags], { env: { PORT: '0', JWT_SECRET_KEY: 'hush' } });
  const [, url, kept] = await printed(/listening on (\S+) \(data is in (.*)\)/);
  assert.deepEqual([(await call(`${url}/readyz`, 'GET')).status, kept], [200, folder]);
  child.kill('SIGTERM');
  assert.equal((await ended).code, 0);
});

test("the alert rules pass promtool's test, and name only what the server serves", async (t) => {
  const { code, stdout, stderr } = await run(t, ['test', 'rules', 'alerts.test.yml'], {
    command: 'promtool',
    cwd,
  });
  assert.equal(code, 0, stdout + stderr);

  const { url } = await receiver(t, { forward: [{ name: 'own', send() {} }] });
  await postStatsum(url, statsumBody);
  await call(`${url}/agg`, 'PUT', dattssBody);
  await countAt(url, 'jobs', Date.now(), 1);
  const { text } = await call(`${url}/metrics`, 'GET');
  const rules = readFileSync(join(cwd, 'alerts.yml'), 'utf8');
  for (const name of rules.match(/otel_sketch_server_\w+/g))
    assert.match(text, new RegExp(`^${name}[ {]`, 'm'));
  for (const route of /route=~"(.*?)"/.exec(rules)[1].split('|'))
    assert.ok(text.includes(`route="${route}"`), route);
});
