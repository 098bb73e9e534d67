// An application that records some values and then ends as ENDING says. It writes what its listeners hear
// to the file JOURNAL, which works under any launcher. WAY says how it gets otel-sketch, if at all.
const { appendFileSync, existsSync } = require('node:fs');
const { createServer, get } = require('node:http');
const { metrics } = require('@opentelemetry/api');

const { ENDING, JOURNAL, METRIC, SIGNAL, WAY } = process.env;
const IN_FLIGHT = 5;

const note = (event, ...args) =>
  appendFileSync(JOURNAL, `${JSON.stringify({ event, args, time: Date.now(), pid: process.pid })}\n`);

// Under a watcher, only the first life counts.
if (existsSync(JOURNAL)) {
  note('restarted');
  process.exit();
}

let histogram;
let recorded = 0;
/** Records 1, 2, 3 and so on, so that the sum tells a lost value beside a doubled one. */
const record = () => histogram.record(++recorded);

/** A listener that notes its call and records one more value. */
const noting =
  (then = () => {}) =>
  (...args) => {
    note('heard', ...args);
    record();
    then(...args);
  };
const exitAsShellsDo = (_, number) => process.exit(128 + number);

/** Stays alive, for 30 s at most, until a signal ends it. */
function awaitSignal() {
  setImmediate(note, 'ready');
  return setTimeout(() => process.exit(99), 30_000);
}

function endBy(action) {
  setImmediate(() => {
    note('ready');
    action();
  });
}

/** Holds some requests, and answers them only after the signal. */
function drain() {
  const held = [];
  const server = createServer((_, response) => {
    if (held.push(response) === IN_FLIGHT) awaitSignal();
  });
  server.listen({ port: 0, host: '127.0.0.1', exclusive: true }, () => {
    const target = { host: '127.0.0.1', port: server.address().port, agent: false };
    for (let sent = 0; sent < IN_FLIGHT; sent++) get(target, (response) => response.resume());
  });
  const answerAll = () => {
    for (const response of held) {
      record();
      response.end();
    }
  };
  const close = () => {
    server.close(() => process.exit());
    setTimeout(answerAll, 50);
  };
  process.on(SIGNAL, noting(close));
}

/** What each ending does `before` otel-sketch is loaded, and `after` the values are recorded. */
const ENDINGS = {
  natural: { after: () => endBy(() => {}) },
  'process.exit': { after: () => endBy(() => process.exit(7)) },
  'process.exit during a flush': {
    after: () =>
      endBy(() => {
        metrics
          .getMeterProvider()
          .forceFlush?.()
          .catch(() => {});
        setTimeout(() => process.exit(7), 20);
      }),
  },
  exception: {
    after: () =>
      endBy(() => {
        throw new Error('thrown by the app');
      }),
  },
  rejection: { after: () => endBy(() => Promise.reject(new Error('rejected by the app'))) },
  'no listener': { after: awaitSignal },
  'a listener before us': { before: () => process.on(SIGNAL, noting(exitAsShellsDo)), after: awaitSignal },
  'a listener after us': {
    after() {
      process.on(SIGNAL, noting(exitAsShellsDo));
      awaitSignal();
    },
  },
  'a listener that lets the loop run dry': {
    after() {
      const timer = awaitSignal();
      process.on(
        SIGNAL,
        noting(() => clearTimeout(timer)),
      );
    },
  },
  'a drain': { after: drain },
  'a listener that raises it again': {
    after() {
      process.once(
        SIGNAL,
        noting(() => process.kill(process.pid, SIGNAL)),
      );
      awaitSignal();
    },
  },
  'signal-exit 3': {
    after() {
      require('signal-exit-3')(noting());
      awaitSignal();
    },
  },
  'signal-exit 4': {
    after() {
      require('signal-exit-4').onExit(noting());
      awaitSignal();
    },
  },
  'signal-exit 4 before us': { before: () => require('signal-exit-4').onExit(noting()), after: awaitSignal },
};

ENDINGS[ENDING].before?.();

if (WAY === 'register') require('otel-sketch/register');
if (WAY === 'reader') {
  const { MeterProvider } = require('@opentelemetry/sdk-metrics');
  const { SketchMetricReader } = require('otel-sketch');
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [new SketchMetricReader()] }));
}

for (const event of ['beforeExit', 'exit']) process.on(event, (...args) => note(event, ...args));
histogram = metrics.getMeter('app').createHistogram(METRIC);
while (recorded < 20) record();
ENDINGS[ENDING].after();
