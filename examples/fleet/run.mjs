// `npm start`: a receiver, a fast and a slow HTTP server, real requests, and their merged percentiles.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { serve } from 'otel-sketch/server';

const REQUESTS = 1000;
const CALLERS = 20;

const receiver = await serve({ port: 0 });
const apps = await Promise.all(
  [4, 25].map(async (millis) => {
    const app = fileURLToPath(new URL('app.cjs', import.meta.url));
    const child = spawn(process.execPath, ['--require', 'otel-sketch/register', app, millis], {
      stdio: ['ignore', 'pipe', 'inherit'],
      env: {
        OTEL_SERVICE_NAME: 'shop',
        OTEL_EXPORTER_SKETCH_ENDPOINT: receiver.url,
        OTEL_SEMCONV_STABILITY_OPT_IN: 'http',
      },
    });
    return { child, url: String(await once(child.stdout, 'data')).trim() };
  }),
);
console.log(`Sending ${REQUESTS} requests to ${apps.map(({ url }) => url).join(' and ')}`);

let sent = 0;
const caller = async () => {
  while (sent < REQUESTS) await (await fetch(apps[sent++ % apps.length].url)).text();
};
await Promise.all(Array.from({ length: CALLERS }, caller));

// At SIGTERM each app delivers what it still holds.
await Promise.all(apps.map(({ child }) => child.kill('SIGTERM') && once(child, 'exit')));

const query = `${receiver.url}/api/v1/query?project=default&name=http.server.request.duration&q=0.5,0.95,0.99`;
const [merged] = (await (await fetch(query)).json()).series;
await receiver.close();

console.log(`Merged by the receiver: ${merged.count} requests`);
for (const [q, seconds] of Object.entries(merged.quantiles)) {
  console.log(`  p${q * 100}  ${(seconds * 1000).toFixed(1)} ms`);
}
process.exitCode = merged.count === REQUESTS ? 0 : 1;
