// Tells of processes that reach the server but send no metric, which is how an app without instruments looks.
import type { MetricList, Process } from './api.js';
import { card, h, setText, wide } from './dom.js';
import { listed } from './format.js';
import { firstSteps } from './notices.js';

/** The name under which `otel-sketch check` tries the server. It never has metrics. */
const CHECK = 'otel-sketch-check';

function silentServices(live: Process[], { services, truncated }: MetricList): string[] {
  // A server that is told not to keep service.name cannot say whose its metrics are.
  const areAllUnnamed = services.length === 1 && services[0] === '';
  if (truncated || areAllUnnamed) return [];
  const heard = new Set(services);
  const names = new Set(live.map(({ name }) => name));
  return [...names].filter((name) => name !== CHECK && !heard.has(name)).sort();
}

export function silentSection(project: string): {
  element: HTMLElement;
  show(live: Process[], found: MetricList): void;
} {
  const heading = h('h2');
  const cause = h(
    'p',
    {},
    'A process that is connected but sends no metrics is either idle or has no instruments. ',
    'otel-sketch sends what OpenTelemetry instruments record, and measures nothing by itself.',
  );
  const steps = h('details', {}, h('summary', {}, 'What to install'), ...firstSteps(project));
  const element = wide(card(heading, false, cause, steps));
  element.hidden = true;
  return {
    element,
    show(live, found) {
      const silent = silentServices(live, found);
      const isEmpty = found.metrics.length === 0;
      // Folded where there are metrics to look at. While it is shown, that is the reader's choice.
      if (element.hidden) steps.open = isEmpty;
      setText(heading, silent.length > 0 ? `No metrics from ${listed(silent)}` : 'Connect an app');
      cause.hidden = silent.length === 0;
      element.hidden = silent.length === 0 && !isEmpty;
    },
  };
}
