import assert from 'node:assert/strict';
import { test } from 'node:test';
import { backend, CLI, freePort, receiver, run, scratch } from '../support/harness.mjs';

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
  assert.match(stdout, /\nok +statsum\nok +spool\n$/);
  assert.doesNotMatch(stdout, /hush/);
  await assert.rejects(get('projects'), /401/);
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
