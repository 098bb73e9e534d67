// With SCREENSHOTS set to a folder, each state of the page is saved there.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { statsumSink } from 'otel-sketch';
import { dattssBody, partial, postStatsum, statsumBody } from '../support/bodies.mjs';
import { CLI, call, receiver, run, start, until } from '../support/harness.mjs';
import { times } from '../support/random.mjs';
import { instrumented } from '../support/sdk.mjs';
import { firstSteps } from './manual.mjs';
import { peer } from './peers.mjs';

const executablePath = execFileSync('sh', ['-c', 'command -v chromium'], { encoding: 'utf8' }).trim();
const browser = await peer('playwright-core').chromium.launch({
  executablePath,
  args: ['--disable-gpu', '--disable-quic'],
});
after(() => browser.close());

/** Opens a page. The test fails if it throws, breaks its security policy, or asks another origin. */
async function open(t, url, options) {
  const page = await browser.newPage({ viewport: { width: 1200, height: 900 }, ...options });
  const problems = [];
  page.on('pageerror', (error) => problems.push(error.message));
  page.on(
    'console',
    (message) =>
      message.type() === 'error' &&
      !/Failed to load resource/.test(message.text()) &&
      problems.push(message.text()),
  );
  page.on(
    'request',
    (request) => request.url().startsWith(new URL(url).origin) || problems.push(request.url()),
  );
  t.after(async () => {
    await page.close();
    assert.deepEqual(problems, []);
  });
  await page.goto(url);
  const shoot = (name) =>
    process.env.SCREENSHOTS &&
    page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true });
  const cells = async (name) =>
    page
      .getByRole('row')
      .filter({ has: page.getByText(name, { exact: true }) })
      .getByRole('cell')
      .allTextContents();
  return { page, shoot, cells };
}

/** The README's, but for otel-sketch itself, which whoever sees the page has. */
async function assertShowsFirstSteps(page) {
  const [install, , startApp] = firstSteps.commands;
  const shown = await page.locator('pre:visible').allTextContents();
  assert.deepEqual(
    [shown[0], `${shown[1]}\n`, shown[2].split('\n  ').at(-1)],
    [install.replace(/\S+\.tgz /, ''), firstSteps.files['metrics.cjs'], startApp],
  );
}

test('an empty server shows how to connect; then the table fills and updates by itself', async (t) => {
  const { url, close } = await receiver(t);
  const { page, shoot, cells } = await open(t, url);
  await page.getByText(`OTEL_EXPORTER_SKETCH_ENDPOINT=${url}`).waitFor();
  await assertShowsFirstSteps(page);
  await shoot('empty');

  const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url })] });
  meter.createHistogram('db.wait', { unit: 's' }).record(0.0012);
  meter.createGauge('heap', { unit: 'By' }).record(3.4e6);
  meter.createCounter('hits').add(12_500);
  await provider.forceFlush();
  await call(`${url}/agg`, 'PUT', { ...dattssBody, prt: { ms: [{ ...partial, nam: 'urgent', emp: true }] } });
  await page.getByRole('link', { name: 'urgent' }).waitFor();
  assert.deepEqual(await cells('db.wait'), ['db.wait', '1', '1.2 ms', '1.2 ms', '1.2 ms']);
  assert.deepEqual(
    [await cells('urgent'), (await cells('heap'))[1]],
    [['urgent', '6', '155 ms', '–', '–'], '3.4 MB'],
  );
  assert.match((await cells('api')).join(), /^api,5 min,\d+ s ago$/);
  assert.deepEqual(await page.locator('.emphasised a').allTextContents(), ['urgent']);

  await page.getByRole('link', { name: 'hits' }).focus();
  meter.createCounter('hits').add(12_500);
  await provider.forceFlush();
  await until(async () => /^hits,25k,[\d.]+k\/s$/.test(await cells('hits')));
  assert.equal(await page.evaluate(() => document.activeElement.textContent), 'hits');

  await close();
  await page.getByRole('alert').getByText('connection to the server is lost').waitFor();
  await shoot('offline');
  await receiver(t, { port: Number(new URL(url).port) });
  await page.getByRole('status').getByText('Live').waitFor();
});

test('a process with no instruments is listed with what to install, also beside one that has some', async (t) => {
  const { url, get } = await receiver(t);
  const env = { OTEL_EXPORTER_SKETCH_ENDPOINT: url, OTEL_METRIC_EXPORT_INTERVAL: '200' };
  const startApp = (name, source) =>
    start(t, ['--require', 'otel-sketch/register', '-e', `${source}; setInterval(() => {}, 1000)`], {
      env: { ...env, OTEL_SERVICE_NAME: name },
    });
  const record = `require('@opentelemetry/api').metrics.getMeter('app').createCounter('jobs').add(1)`;
  await run(t, [CLI, 'check'], { env });
  const { page, shoot } = await open(t, url);
  await page.getByRole('heading', { name: 'Connect an app' }).waitFor();
  await assertShowsFirstSteps(page);

  startApp('bare', '');
  const hint = page.getByRole('heading', { name: 'No metrics from bare', exact: true });
  await hint.waitFor();
  await page.getByRole('cell', { name: /^bare on / }).waitFor();
  await shoot('no-instruments');

  startApp('worker', record);
  await page.getByRole('link', { name: 'jobs' }).waitFor();
  await page.reload();
  await hint.waitFor();
  assert.equal(await page.locator('pre:visible').count(), 0);
  await shoot('one-without-instruments');
  await page.getByText('What to install').click();
  await assertShowsFirstSteps(page);
  assert.deepEqual((await get('metrics', { services: true })).services, ['worker']);
  assert.deepEqual(Object.keys(await get('metrics')), ['metrics', 'truncated']);

  startApp('bare', record);
  await page.getByText('What to install').waitFor({ state: 'hidden' });
});

test('the demo: by keyboard to a metric, its charts and its split, with the view in the URL', async (t) => {
  const demo = start(t, [CLI, 'demo', '--port', '0']);
  const [url] = await demo.printed(/http:\/\/[\d.:]+/);
  const [, truth, average] = await demo.printed(/true p99 (\d+) ms +average of the hosts' p99s (\d+) ms/);
  assert.ok(truth > 1.5 * average);
  const { page, shoot } = await open(t, url);
  await page.getByRole('link', { name: 'network.io' }).waitFor();
  await shoot('overview');

  await page.keyboard.press('/');
  await page.keyboard.type('REQUEST dur');
  assert.equal(await page.locator('tbody a').count(), 1);
  await page.keyboard.press('Tab');
  await page.keyboard.press('Enter');
  await page.getByLabel('Split by').selectOption('host.name');
  await page.getByText('The true p99 is').waitFor();
  assert.equal(await page.getByRole('cell', { name: /^web-/ }).first().textContent(), 'web-4');
  assert.match(
    page.url(),
    /\?metric=http.server.request.duration&kind=histogram&unit=s&by=host.name&search=REQUEST\+dur$/,
  );
  const inked = (canvas) =>
    canvas
      .getContext('2d')
      .getImageData(0, 0, canvas.width, canvas.height)
      .data.filter((value, at, all) => at % 4 === 2 && value - all[at - 2] > 100).length;
  for (const canvas of await page.locator('canvas').all()) assert.ok((await canvas.evaluate(inked)) > 100);
  assert.equal(await page.locator('canvas').count(), 4);
  await shoot('detail');

  const phone = await open(t, page.url(), { viewport: { width: 375, height: 700 }, colorScheme: 'dark' });
  const isWithinScreen = () => phone.page.evaluate(() => document.documentElement.scrollWidth <= innerWidth);
  const background = () => phone.page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  await phone.page.getByText('The true p99 is').waitFor();
  assert.deepEqual([await isWithinScreen(), await background()], [true, 'rgb(16, 20, 27)']);
  await phone.shoot('phone-detail');
  await phone.page.getByRole('link', { name: 'otel-sketch' }).click();
  await phone.page.getByRole('link', { name: 'shop.orders' }).waitFor();
  await phone.shoot('phone-overview');
  await phone.page.getByRole('button', { name: 'light and dark' }).click();
  assert.deepEqual([await isWithinScreen(), await background()], [true, 'rgb(246, 247, 249)']);

  await page.locator('h1').press('Escape');
  assert.equal(await page.getByLabel('Search metrics').inputValue(), 'REQUEST dur');
  await page.goBack();
  await page.getByRole('heading', { name: 'Percentiles over time' }).waitFor();
  for (const [metric, range, heading] of [
    ['shop.orders', '24h', 'The rate over time'],
    ['process.memory.usage', '7d', 'The level over time'],
  ]) {
    await page.goto(`${url}/?metric=${metric}&range=${range}&by=host.name`);
    await page.getByRole('heading', { name: heading }).waitFor();
    await page.getByText('The chart shows').waitFor();
    await shoot(metric);
  }
});

test('with a secret it asks for a read token', async (t) => {
  const { url } = await receiver(t, { secret: 'hush' });
  const token = async (...flags) =>
    (await run(t, [CLI, 'token', '--project', 'shop', ...flags], { env: { JWT_SECRET_KEY: 'hush' } })).stdout;
  await postStatsum(url, statsumBody, { authorization: `bearer ${(await token()).trim()}` }, 'shop');
  const { page, shoot } = await open(t, url);
  const enter = async (text) => {
    await page.getByLabel('Read token').fill(text);
    await page.keyboard.press('Enter');
  };
  await enter(await token());
  await page.getByText('not one to read with').waitFor();
  await shoot('token');
  await enter(await token('--read'));
  await page.getByRole('link', { name: 'hits' }).waitFor();
  await page.reload();
  await page.getByRole('link', { name: 'hits' }).waitFor();
  assert.deepEqual([await page.getByLabel('Project').inputValue(), page.url()], ['shop', `${url}/`]);
});

test('names and attributes are shown as text, under a strict policy', async (t) => {
  const { url } = await receiver(t);
  const markup = '<img src=x onerror=alert(1)>&amp;';
  const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url, project: 'other' })] });
  meter.createHistogram(markup, { unit: '<b>' }).record(1, { [markup]: markup });
  await provider.forceFlush();
  await postStatsum(url, statsumBody);
  const { page } = await open(t, url);
  await page.getByLabel('Project').selectOption('other');
  await page.getByRole('link', { name: markup }).click();
  await page.getByLabel('Split by').selectOption(markup);
  await page.getByText('The chart shows').waitFor();
  assert.deepEqual(
    [await page.locator('h1').textContent(), await page.locator('main img, main b').count()],
    [markup, 0],
  );
  assert.match(
    (await call(url, 'GET')).headers['content-security-policy'],
    /^default-src 'none'; script-src 'self'; style-src 'self';/,
  );
  assert.equal((await call(`${url}/page/..%2Froutes.js`, 'GET')).status, 404);
});

test('10,000 series keep the page small, and can be searched', async (t) => {
  const { url } = await receiver(t);
  await postStatsum(url, { measures: times(10_000, (n) => ({ k: `timer.${n}.ms`, v: [n] })) });
  const { page, cells } = await open(t, url);
  await page.getByRole('button', { name: '9,975 not shown' }).click();
  assert.equal(await page.locator('tbody a').count(), 125);
  await page.getByLabel('Search metrics').fill('.9999.');
  assert.deepEqual(await cells('timer.9999.ms'), ['timer.9999.ms', '1', '10k', '10k', '10k']);
});
