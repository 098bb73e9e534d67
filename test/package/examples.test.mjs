import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { ROOT, receiver, run } from '../support/harness.mjs';

/** What each prints, or the metrics that it sends. `npm start` runs the fleet. */
const EXPECTED = {
  'datastreams.mjs': /datastreams\.edge\.latency +s +0\.\d+ +direction=in group=billing/,
  'dattss.cjs': /^db\.query,queue,requests$/,
  'own-sink.mjs': /^\/search: p99 is 0\.9\d s\n$/,
  'runtime-metrics.mjs': /nodejs\.eventloop\.utilization.*\njobs +1/s,
  'statsum.mjs': /^db\.connect,db\.rows,logins$/,
  'toolkit.mjs': /shop\.db\.rows +260 .*shop\.db\.query +ms +3 .*shop\.heap/s,
};

for (const example of readdirSync(join(ROOT, 'examples')).filter((name) => /\.[cm]js$/.test(name))) {
  test(`examples/${example}`, async (t) => {
    const { url, get } = await receiver(t);
    const env = { STATSUM_URL: url, DATTSS_SERVER_HOST: url };
    const { code, stdout, stderr } = await run(t, [join('examples', example)], { env });
    assert.deepEqual([code, stderr], [0, '']);
    assert.match(stdout + (await get('metrics')).metrics.map(({ name }) => name), EXPECTED[example]);
  });
}
