// With SCREENSHOTS set to a folder, each state of the page is saved there.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { ROOT_CONTEXT, trace } from '@opentelemetry/api';
import { statsumSink } from 'otel-sketch';
import {
  dattssBody,
  MINUTE,
  otlpBody,
  partial,
  postOtlp,
  postStatsum,
  statsumBody,
} from '../support/bodies.mjs';
import { backend, CLI, call, clientOf, receiver, run, start, until } from '../support/harness.mjs';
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
  const page = await browser.newPage({
    viewport: { width: 1200, height: 900 },
    timezoneId: 'Europe/Paris',
    ...options,
  });
  page.setDefaultTimeout(90_000);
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
  const shoot = async (name) => {
    if (!process.env.SCREENSHOTS) return;
    await page.locator('main:not([aria-busy])').waitFor();
    await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true });
  };
  const cells = async (name) =>
    page
      .getByRole('row')
      .filter({ has: page.getByText(name, { exact: true }) })
      .locator('td:not(.sparkline)')
      .allTextContents();
  const parameter = (name) => new URL(page.url()).searchParams.getAll(name);
  const tile = (title) => page.locator(`.tiles dt:text-is("${title}") + dd`).textContent();
  return { page, shoot, cells, parameter, tile };
}

const isWithinScreen = (page) => page.evaluate(() => document.documentElement.scrollWidth <= innerWidth);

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

test('the demo', async (t) => {
  const demo = start(t, [CLI, 'demo', '--port', '0']);
  const [, truth, average] = await demo.printed(
    /true p99 (\d+) ms +average of the hosts' p99s (\d+) ms/,
    120_000,
  );
  assert.ok(truth > 1.5 * average);
  const [url] = await demo.printed(/http:\/\/[\d.:]+/);
  await t.test('four clicks lead from the overview to the slow host and one of its traces', (t) =>
    findTrace(t, url),
  );
  await t.test('the keyboard leads to a metric, its charts and its split, with the view in the URL', (t) =>
    tour(t, url),
  );
});

async function findTrace(t, url) {
  const { page, shoot, parameter } = await open(t, url);
  const trends = [];
  page.on('request', (request) => request.url().includes('/trends?') && trends.push(request.url()));
  await page.reload();
  await until(async () => (await page.locator('.sparkline .line[d*="L"]').count()) === 7);
  assert.equal(new URL(trends[0]).searchParams.getAll('name').length, 7);
  await shoot('overview');

  await page.getByRole('link', { name: 'shop', exact: true }).click();
  await page.getByRole('link', { name: 'Remove service.name=shop' }).waitFor();
  await page.getByRole('heading', { name: 'Pick a service' }).waitFor({ state: 'hidden' });
  await page.getByRole('link', { name: 'http.server.request.duration' }).click();
  const cause = page.locator('.causes a').first();
  assert.match(
    await cause.textContent(),
    /^host web-4: 20% of requests, (9\d(\.\d+)?|100)% of the slowest 1%$/,
  );
  await page.getByText('p99 by the hour').waitFor();
  await shoot('service');
  await cause.click();
  await page.locator('.causes').getByText('host web-4').waitFor({ state: 'hidden' });
  assert.deepEqual(parameter('where'), ['service.name=shop', 'host.name=web-4']);
  // A dot of the past, which the next refresh does not replace.
  await page.locator('.dots button').nth(5).click();
  await page.getByText('Chosen trace').waitFor();
  const traceId = await page.locator('.trace code').first().textContent();
  const asked = {
    name: 'http.server.request.duration',
    by: 'host.name',
    step: '1m',
    from: '-2h',
    exemplars: true,
  };
  const holders = (await clientOf(url).query(asked.name, asked)).filter(({ exemplars }) =>
    exemplars.some((exemplar) => exemplar.traceId === traceId),
  );
  assert.deepEqual(
    holders.map(({ attributes }) => attributes['host.name']),
    ['web-4'],
  );
  await page.getByRole('button', { name: 'light and dark' }).click();
  await page.waitForResponse(/exemplars=true/);
  await shoot('trace');

  await page.goBack();
  await page.locator('.causes').getByText('host web-4').waitFor();
  await page.getByLabel('Percentile', { exact: true }).selectOption('p90');
  await page.getByText('p90 by the hour').waitFor();
  assert.match(await cause.textContent(), /^host web-4: .* of the slowest 10%$/);
}

async function tour(t, url) {
  const { page, shoot } = await open(t, url);
  await page.getByRole('link', { name: 'network.io' }).waitFor();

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
      .data.filter((value, at, all) => at % 4 === 0 && Math.abs(value - all[at + 1]) > 45).length;
  for (const canvas of await page.locator('canvas').all()) assert.ok((await canvas.evaluate(inked)) > 100);
  assert.equal(await page.locator('canvas').count(), 6);
  await shoot('detail');

  const phone = await open(t, page.url(), { viewport: { width: 375, height: 700 }, colorScheme: 'dark' });
  const background = () => phone.page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  await phone.page.getByText('The true p99 is').waitFor();
  assert.deepEqual([await isWithinScreen(phone.page), await background()], [true, 'rgb(16, 20, 27)']);
  await phone.shoot('phone-detail');
  await phone.page.getByRole('link', { name: 'otel-sketch' }).click();
  await phone.page.getByRole('link', { name: 'shop.orders' }).waitFor();
  await phone.shoot('phone-overview');
  await phone.page.getByRole('button', { name: 'light and dark' }).click();
  assert.deepEqual([await isWithinScreen(phone.page), await background()], [true, 'rgb(246, 247, 249)']);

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
}

/** Equal values, at the scale of a default sketch. */
const pointOf = (value, count, end, attributes) => ({
  ...{ count, sum: value * count, min: value, max: value, scale: 6, start: end - 1000, end, attributes },
  positive: { offset: Math.ceil(Math.log2(value) * 64) - 1, bucketCounts: [count] },
});

function postTimes(url, points) {
  const body = otlpBody('wait', 'exponentialHistogram', { aggregationTemporality: 1 }, points);
  body.resourceMetrics[0].scopeMetrics[0].metrics[0].unit = 's';
  return call(`${url}/v1/metrics`, 'POST', body);
}

test('filters, thresholds and past ranges give the numbers that were sent, and Back undoes each', async (t) => {
  const { url } = await receiver(t);
  const [now, day] = [Date.now(), 24 * 60 * MINUTE];
  await postTimes(url, [
    pointOf(0.1, 70, now - 45 * MINUTE, { route: '/*' }),
    pointOf(0.4, 10, now - 45 * MINUTE, { route: '/a' }),
    pointOf(0.2, 20, now - 10 * MINUTE, { route: '/a' }),
    pointOf(0.2, 7, now - 3 * day, { route: '/a' }),
  ]);
  const { page, shoot, parameter, tile } = await open(t, `${url}/?metric=wait&by=route`);
  const counts = (count) => until(async () => (await tile('count')) === count);
  await counts('100');

  const threshold = page.getByRole('textbox', { name: 'Share under' });
  for (const [typed, shown] of [
    ['300ms', '90% at or under 300 ms'],
    ['0.15', '70% at or under 150 ms'],
    ['1 min', '100% at or under 1 min'],
    ['3 MB', 'That is no value of this metric'],
  ]) {
    await threshold.fill(typed);
    await threshold.press('Enter');
    await page.getByText(shown).first().waitFor();
  }

  await page.getByRole('row', { name: '/*' }).getByRole('cell').last().click();
  await counts('70');
  assert.deepEqual(parameter('where'), ['route=/\\*']);
  await page.getByRole('link', { name: /^Remove route/ }).press('Enter');
  await counts('100');
  await page.getByLabel('Add a filter').fill('route != /a');
  await page.keyboard.press('Enter');
  await counts('70');
  await page.goBack();
  await counts('100');

  const { x, y, width } = await page.locator('.heatmap .u-over').boundingBox();
  await page.mouse.move(x + 0.1 * width, y + 20);
  await page.mouse.down();
  await page.mouse.move(x + 0.5 * width, y + 20, { steps: 4 });
  await page.mouse.up();
  await counts('80');
  const [from, to] = ['from', 'to'].map((name) => (now - Date.parse(parameter(name)[0])) / MINUTE);
  assert.ok(Math.abs(from - 54) < 3 && Math.abs(to - 30) < 3, `${from} to ${to} minutes ago`);
  await page.setViewportSize({ width: 375, height: 700 });
  await until(() => isWithinScreen(page));
  await shoot('phone-zoomed');

  // Windows of one minute are gone by then, so the page must ask for longer steps.
  const inParis = (time) =>
    new Date(time).toLocaleString('sv', { timeZone: 'Europe/Paris' }).slice(0, 16).replace(' ', 'T');
  await page.getByLabel('From', { exact: true }).fill(inParis(now - 3 * day - 10 * MINUTE));
  await page.getByLabel('To', { exact: true }).fill(inParis(now - 3 * day + 10 * MINUTE));
  await page.getByRole('button', { name: 'Show' }).click();
  await counts('7');
  await page.getByText('100% at or under 200 ms').waitFor();
  await page.goBack();
  await counts('80');
  await page.getByRole('link', { name: 'Return to the present' }).click();
  await counts('100');
  await page.getByLabel('Time range').selectOption('Last 7 days');
  await counts('107');
});

test("the arrow keys move among the traces, and Enter opens one through the operator's template", async (t) => {
  const { endpoint, requests } = await backend(t);
  const { url } = await receiver(t, { traceUrl: `${endpoint}/trace/{traceId}?span={spanId}` });
  const { meter, provider } = instrumented(t, { sinks: [statsumSink({ endpoint: url })] });
  for (const [value, digit] of [
    [900, 'a'],
    [20, 'b'],
  ]) {
    const span = { traceId: digit.repeat(32), spanId: digit.repeat(16), traceFlags: 1 };
    meter
      .createHistogram('wait', { unit: 'ms' })
      .record(value, { digit }, trace.setSpanContext(ROOT_CONTEXT, span));
  }
  await provider.forceFlush();
  const { page } = await open(t, `${url}/?metric=wait`);
  await page.getByText('Slowest trace: 900 ms').waitFor();
  await page.getByLabel('Percentile', { exact: true }).focus();
  for (const key of ['Tab', 'ArrowRight']) await page.keyboard.press(key);
  await page.getByText('Chosen trace: 20 ms').waitFor();
  await page.keyboard.press('Enter');
  const [{ url: opened, headers }] = await until(() => requests.length > 0 && requests);
  assert.deepEqual([opened, headers.referer], [`/trace/${'b'.repeat(32)}?span=${'b'.repeat(16)}`, undefined]);
  assert.equal(page.url(), `${url}/?metric=wait`);
});

test('coarse buckets are named with their sender and the setting; odd values still draw', async (t) => {
  const { url } = await receiver(t);
  const point = {
    count: 30,
    sum: 900,
    min: 1,
    max: 99,
    explicitBounds: [10, 50],
    bucketCounts: [10, 10, 10],
  };
  await postOtlp(url, 'wait', 'histogram', { aggregationTemporality: 1 }, [point], {
    'service.name': 'legacy',
  });
  const odd = {
    far: [1e-300, 5, 6, 1e300],
    signed: [-5, 0, 7],
    zero: [0, 0],
    one: [3],
    close: [-1e15, -1e15 - 1],
  };
  await postStatsum(url, { measures: Object.entries(odd).map(([k, v]) => ({ k, v })) });
  const { page, shoot } = await open(t, `${url}/?metric=wait`);
  await page.getByRole('heading', { name: 'Coarse buckets from legacy' }).waitFor();
  await page.getByText('DEFAULT_HISTOGRAM_AGGREGATION=base2_exponential_bucket_histogram').waitFor();
  await page.getByText('p99 by the hour').waitFor();
  await shoot('coarse');
  for (const name of Object.keys(odd)) {
    await page.goto(`${url}/?metric=${name}`);
    await page.getByRole('status').getByText('Live').waitFor();
    await page.getByText('No traces came with these values').waitFor();
    assert.equal(await page.locator('.notice:visible, #problem:visible').count(), 0);
    await shoot(`odd-${name}`);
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
  const histogram = meter.createHistogram(markup, { unit: '<b>' });
  times(2000, (n) => histogram.record(n, { [markup]: markup, '<b>': n < 1900 ? 'fast' : markup }));
  await provider.forceFlush();
  await postStatsum(url, statsumBody);
  const { page, tile } = await open(t, url);
  await page.getByLabel('Project').selectOption('other');
  await page.getByRole('link', { name: markup }).click();
  await page.getByLabel('Split by').selectOption(markup);
  await page.getByText('The chart shows').waitFor();
  await page.locator('.causes').getByText(`<b> ${markup}`).click();
  await page.locator('.chip').getByText(markup).waitFor();
  await until(async () => (await tile('count')) === '100');
  assert.deepEqual(
    [await page.locator('h1').textContent(), await page.locator(':is(main, nav) :is(img, b)').count()],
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

test('a metric of 10,000 series is split, and its cause is found', async (t) => {
  const { url } = await receiver(t);
  const end = Date.now();
  const points = times(10_000, (n) =>
    pointOf(n % 20 === 0 ? 1 + n / 1000 : 0.1, 3, end, { user: `u${n}`, zone: `z${n % 20}` }),
  );
  await postTimes(url, points);
  const { page, shoot, tile } = await open(t, `${url}/?metric=wait&by=user`);
  await page.getByText('of the highest 6 of 10,000').waitFor();
  assert.match(
    await page.locator('.causes').textContent(),
    /^zone z0: 5% of requests, 100% of the slowest 1%$/,
  );
  assert.ok((await page.locator('*').count()) < 1000);
  await shoot('many');
  await page.locator('main tbody a').first().click();
  await until(async () => (await tile('count')) === '3');
});
