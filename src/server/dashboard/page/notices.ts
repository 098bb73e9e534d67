// The screens that have no data.
import { token } from './api.js';
import { h, type Screen } from './dom.js';

export function welcome(project: string): Screen {
  const endpoint = new URL('.', location.href).href.replace(/\/$/, '');
  const variables = [
    `OTEL_EXPORTER_SKETCH_ENDPOINT=${endpoint}`,
    ...(project && project !== 'default' ? [`OTEL_EXPORTER_SKETCH_PROJECT=${project}`] : []),
    ...(token.get() ? [`OTEL_EXPORTER_SKETCH_TOKEN=$(otel-sketch token --project ${project})`] : []),
  ];
  const code = [
    "import { SketchMetricReader } from 'otel-sketch';",
    '',
    'new MeterProvider({ readers: [new SketchMetricReader()] });',
  ];
  return {
    element: h(
      'section',
      { class: 'card narrow' },
      h('h1', {}, 'No metrics yet'),
      h(
        'p',
        {},
        'Start an app that is instrumented with OpenTelemetry like this, and it appears here within seconds:',
      ),
      h('pre', {}, [...variables, 'node --import otel-sketch/register app.js'].join(' \\\n  ')),
      h('p', {}, 'Or keep those variables, and add the reader in code:'),
      h('pre', {}, code.join('\n')),
      h(
        'p',
        { class: 'muted' },
        `Any language can send OTLP to ${endpoint}/v1/metrics. For a tour, run "otel-sketch demo".`,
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
