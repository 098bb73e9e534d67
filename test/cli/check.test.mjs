import assert from 'node:assert/strict';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { test } from 'node:test';
import {
  ACCEPTED,
  backend,
  CLI,
  freePort,
  plainStatsum,
  receiver,
  run,
  scratch,
} from '../support/harness.mjs';

test('check shows each setting with its origin, masks secrets, and succeeds against a working server', async (t) => {
  const { url, get } = await receiver(t, { secret: 'hush' });
  const env = {
    OTEL_EXPORTER_SKETCH_ENDPOINT: url,
    OTEL_EXPORTER_SKETCH_STATSUM_SECRET: 'hush',
    OTEL_EXPORTER_SKETCH_HEADERS: 'x-key=hush',
    OTEL_EXPORTER_SKETCH_SPOOL_DIR: scratch(t),
  };
  const { code, stdout } = await run(t, [CLI, 'check'], { env });
  assert.equal(code, 0);
  assert.match(stdout, /statsum\.secret +\*\*\* +\(OTEL_EXPORTER_SKETCH_STATSUM_SECRET\)/);
  assert.match(stdout, /exporter\.exportIntervalMillis +5000 +\(default\)/);
  const reached = `reached otel-sketch serve at ${new URL(url).host} (statsum protocol)`;
  assert.ok(stdout.includes(`\nok    statsum  ${reached}\nok    spool\n`), stdout);
  assert.match(stdout, /does not check that the application records anything/);
  assert.doesNotMatch(stdout, /hush/);
  await assert.rejects(get('projects'), /401/);
});

test('check claims no more than it knows of a server that is not ours, or that never answers', async (t) => {
  const original = await backend(t, plainStatsum);
  const mute = await backend(t, ({ method }) => (method === 'POST' ? ACCEPTED : undefined));
  const socket = createSocket('udp4').bind(0, '127.0.0.1');
  t.after(() => socket.close());
  await once(socket, 'listening');
  const statsd = `127.0.0.1:${socket.address().port}`;
  for (const { endpoint, port } of [original, mute]) {
    const env = {
      OTEL_EXPORTER_SKETCH_SINKS: 'statsum,statsd',
      OTEL_EXPORTER_SKETCH_STATSUM_ENDPOINT: endpoint,
      OTEL_EXPORTER_SKETCH_STATSD_ENDPOINT: statsd,
    };
    const { code, stdout } = await run(t, [CLI, 'check'], { env });
    assert.equal(code, 0);
    assert.ok(
      stdout.includes(`ok    statsum  reached a server at 127.0.0.1:${port} (statsum protocol)\n`),
      stdout,
    );
    assert.ok(stdout.includes(`ok    statsd  sends to udp://${statsd}\n`), stdout);
  }
});

test('check names the cause of each failure, and exits with 1', async (t) => {
  const env = {
    OTEL_EXPORTER_SKETCH_SINKS: 'statsum,dattss',
    OTEL_EXPORTER_SKETCH_STATSUM_ENDPOINT: `127.0.0.1:${await freePort()}`,
    OTEL_EXPORTER_SKETCH_DATTSS_ENDPOINT: (await backend(t, () => [503, 'Forbidden'])).endpoint,
    OTEL_EXPORTER_SKETCH_PREFX: 'a',
  };
  const { code, stdout } = await run(t, [CLI, 'check'], { env });
  assert.equal(code, 1);
  assert.match(stdout, /FAIL +settings: .*did you mean OTEL_EXPORTER_SKETCH_PREFIX/);
  assert.match(stdout, /FAIL +statsum: .*ECONNREFUSED/);
  assert.match(stdout, /FAIL +dattss: .*credential was refused/);
});

test("check does not commit under the application's name, which would wipe it on a 2012 DaTtSs server", async (t) => {
  const { endpoint, requests } = await backend(t);
  const env = {
    OTEL_EXPORTER_SKETCH_SINKS: 'dattss',
    OTEL_EXPORTER_SKETCH_ENDPOINT: endpoint,
    OTEL_EXPORTER_SKETCH_PROCESS: 'api',
    OTEL_SERVICE_NAME: 'shop',
  };
  const { stdout } = await run(t, [CLI, 'check'], { env });
  assert.match(stdout, /dattss\.process +api /);
  assert.deepEqual(
    requests.map((request) => request.json().nam),
    ['otel-sketch-check'],
  );
});
