import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { test } from 'node:test';
import { backend, CLI, freePort, listen, receiver, run } from '../support/harness.mjs';

const APP = `
  require('@opentelemetry/api').metrics.getMeter('app').createCounter('jobs').add(1);
  setTimeout(() => (console.log('still running'), process.exit()), 1500);`;

const MISTAKES = {
  'no server': [
    async () => ({ ENDPOINT: await freePort() }),
    /ECONNREFUSED; nothing listens there: start the server/,
  ],
  'a wrong token': [
    async (t) => ({ ENDPOINT: (await receiver(t, { secret: 'a' })).url, SECRET: 'b' }),
    /signed with another secret.*check the token/,
  ],
  "a web server's port": [
    async (t) => ({ ENDPOINT: (await backend(t, () => [404, '<html>'])).port }),
    /answered 404; check the endpoint's port/,
  ],
  "a database's port": [
    async (t) => ({
      ENDPOINT: await listen(
        t,
        createServer((socket) =>
          socket
            .on('error', () => {})
            .resume()
            .end('-ERR unknown command\r\n'),
        ),
      ),
    }),
    /the answer is not HTTP: check the port/,
  ],
  'https for http': [
    async (t) => ({ ENDPOINT: (await receiver(t)).url.replace('http', 'https') }),
    /does not speak TLS: use http:/,
  ],
  'a misspelt variable': [
    async (t) => ({ ENDPOINT: (await receiver(t)).url, PROJCT: 'shop' }),
    /PROJCT is no variable.*did you mean OTEL_EXPORTER_SKETCH_PROJECT/,
  ],
  'a misspelt sink': [
    async () => ({ SINKS: 'grafite' }),
    /there is no sink grafite \(did you mean graphite\?\)/,
  ],
};

for (const [mistake, [variables, line]] of Object.entries(MISTAKES)) {
  test(`${mistake}: one line names the cause and the cure, and the app keeps running`, async (t) => {
    const own = Object.entries(await variables(t)).map(([name, value]) => [
      `OTEL_EXPORTER_SKETCH_${name}`,
      value,
    ]);
    const env = { ...Object.fromEntries(own), OTEL_METRIC_EXPORT_INTERVAL: 100 };
    const { code, stdout, stderr } = await run(t, ['--import', 'otel-sketch/register', '-e', APP], { env });
    const causes = stderr.replace(/^.*undelivered points.*\n/m, '');
    assert.deepEqual([code, stdout, causes.split('\n').length], [0, 'still running\n', 2], stderr);
    assert.match(stderr, line);
  });
}

test('every command has --help and --version', async (t) => {
  const { version } = JSON.parse(readFileSync('package.json', 'utf8'));
  for (const command of [[], ['serve'], ['demo'], ['check'], ['token']]) {
    const [help, shown] = await Promise.all(
      ['--help', '--version'].map((flag) => run(t, [CLI, ...command, flag])),
    );
    assert.deepEqual([help.code, shown.code, shown.stdout], [0, 0, `${version}\n`]);
    assert.match(help.stdout, new RegExp(`^Usage: otel-sketch ${command}.*Exit codes`, 's'));
  }
});

test('a mistake in a command exits with 2, and a failure with 1', async (t) => {
  const { port } = await backend(t);
  for (const [args, expected, message] of [
    ['serv', 2, /there is no command serv \(did you mean serve\?\)/],
    ['serve --prot 1', 2, /there is no option --prot \(did you mean port\?\)/],
    ['serve --port http', 2, /--port must be a port number/],
    ['serve --port', 2, /argument missing/],
    ['serve --retention 5', 2, /--retention must be durations/],
    ['serve --forward grafite', 2, /did you mean graphite/],
    ['serve --store mysql://me:hush@x', 2, /--store must be a URL such as redis:[^h]*host:6379\n/],
    ['token', 2, /--project must be/],
    ['token --project shop', 2, /set JWT_SECRET_KEY/],
    [`serve --port ${port}`, 1, /is in use/],
  ]) {
    const { code, stderr } = await run(t, [CLI, ...args.split(' ')]);
    assert.deepEqual([code, stderr.split('\n').length], [expected, 2], args);
    assert.match(stderr, message);
  }
});

test('demo ends by itself when asked to, with 0', async (t) => {
  const { code, stdout } = await run(t, [CLI, 'demo', '--port', '0', '--seconds', '0']);
  assert.equal(code, 0);
  assert.match(stdout, /http:\/\/127\.0\.0\.1:\d+.*true p99 \d+ ms +average of the hosts' p99s \d+ ms/s);
});
