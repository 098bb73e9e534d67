import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { released } from '../../scripts/released.mjs';
import { clientOf, ROOT, scratch, script, start } from '../support/harness.mjs';

const release = released();

/** The options of a test that needs the release. */
export const withRelease = { skip: release.missing };

export const RELEASED = release.folder;
export const CURRENT = ROOT;

/** On a busy machine a server would pause for up to 30 s between two passes of folding. */
const withShortPauses = (build) => `
  const { Nap } = require(${JSON.stringify(join(build, 'dist/delivery/time.js'))});
  const { take } = Nap.prototype;
  Nap.prototype.take = function (millis) {
    return take.call(this, Math.min(millis, 1000));
  };`;

/** Starts `otel-sketch serve` of one build. `preload` is CommonJS that runs first. */
export function launch(t, build, flags, { env, preload = '' } = {}) {
  const file = join(scratch(t), 'preload.cjs');
  writeFileSync(file, withShortPauses(build) + preload);
  const port = flags.includes('--port') ? [] : ['--port', '0'];
  const started = start(t, ['--require', file, join(build, 'dist/cli/main.js'), 'serve', ...port, ...flags], {
    env,
  });
  const kill = () => {
    started.child.kill('SIGKILL');
    return started.ended;
  };
  return { ...started, kill };
}

export async function listening(launched) {
  const [, url] = await launched.printed(/listening on (\S+)/, 120_000);
  return { ...launched, ...clientOf(url) };
}

export const serverOf = (...parameters) => listening(launch(...parameters));

/** Runs `body` in an application of one build. It has `meter` and `provider`, and ends with a shutdown. */
export function appOf(t, build, { sink, endpoint, host = 'web1', options, env }, body) {
  const source = `
    import { resourceFromAttributes } from '@opentelemetry/resources';
    import { MeterProvider } from '@opentelemetry/sdk-metrics';
    import { SketchMetricReader, ${sink}Sink } from 'otel-sketch';
    const sinks = [${sink}Sink({ endpoint: '${endpoint}' })];
    const reader = new SketchMetricReader({ sinks, exportTimeoutMillis: 60_000, ...${JSON.stringify(options)} });
    const resource = resourceFromAttributes({ 'service.name': 'shop', 'host.name': '${host}' });
    const provider = new MeterProvider({ readers: [reader], resource });
    const meter = provider.getMeter('shop');
    ${body}
    await provider.shutdown();`;
  return start(t, script(source), { cwd: build, env });
}
