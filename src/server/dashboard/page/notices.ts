// What the page says where it has no data.
import { token } from './api.js';
import { h, type Screen } from './dom.js';

// These are the README's first steps, and a test holds the two together.
const INSTALL = 'npm install @opentelemetry/instrumentation-http@0.223';
const PRELOAD = [
  '// metrics.cjs',
  "require('otel-sketch/register');",
  "const { HttpInstrumentation } = require('@opentelemetry/instrumentation-http');",
  'new HttpInstrumentation();',
  "process.getBuiltinModule('http'); // instruments it now, however the app loads it",
];
const START = 'node --require ./metrics.cjs app.js';

const serverUrl = (): string => new URL('.', location.href).href.replace(/\/$/, '');

/** How to get an app's HTTP latencies into this project. */
export function firstSteps(project: string): HTMLElement[] {
  const variables = [
    `OTEL_EXPORTER_SKETCH_ENDPOINT=${serverUrl()}`,
    ...(project && project !== 'default' ? [`OTEL_EXPORTER_SKETCH_PROJECT=${project}`] : []),
    ...(token.get() ? [`OTEL_EXPORTER_SKETCH_TOKEN=$(otel-sketch token --project ${project})`] : []),
  ];
  return [
    h('p', {}, 'To see the latencies of a Node.js HTTP server, install this beside otel-sketch:'),
    h('pre', {}, INSTALL),
    h('p', {}, 'Save this file next to the app:'),
    h('pre', {}, PRELOAD.join('\n')),
    h('p', {}, 'Start the app with it, and make a request. It appears here within seconds.'),
    h('pre', {}, [...variables, START].join(' \\\n  ')),
  ];
}

export function welcome(project: string): Screen {
  return {
    element: h(
      'section',
      { class: 'card narrow' },
      h('h1', {}, 'No metrics yet'),
      ...firstSteps(project),
      h(
        'p',
        { class: 'muted' },
        'An app that has OpenTelemetry already needs only "--require otel-sketch/register" as its first flag. ',
        `Any language can send OTLP to ${serverUrl()}/v1/metrics. For a tour, run "otel-sketch demo".`,
      ),
    ),
  };
}

export function askForToken(refusal: string, onToken: () => void): Screen {
  const input = h('input', {
    type: 'password',
    id: 'token',
    required: '',
    pattern: '\\s*[!-~]+\\s*',
    autocomplete: 'off',
    'aria-label': 'Read token',
  });
  const form = h('form', {}, input, h('button', {}, 'Open'));
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    token.set(input.value.trim());
    onToken();
  });
  return {
    element: h(
      'section',
      { class: 'card narrow' },
      h('h1', {}, 'This server needs a read token'),
      h('p', {}, "Print one where the server's JWT_SECRET_KEY is set. It is kept in this tab only."),
      h('pre', {}, 'otel-sketch token --project NAME --read'),
      form,
      h('p', { class: 'error', role: 'alert' }, refusal),
    ),
  };
}
