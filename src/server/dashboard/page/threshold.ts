import type { Entry } from './api.js';
import { Chart } from './chart.js';
import { card, h, setText } from './dom.js';
import { parseQuantity, percent, quantity } from './format.js';
import { along, stepsOf } from './plots.js';
import { currentView, go, linkTo } from './view.js';

/** The next of 1, 2, 5, 10, 20… */
function roundedUp(value: number): number {
  if (value <= 0) return 0;
  const power = 10 ** Math.floor(Math.log10(value));
  const factor = [1, 2, 5].find((each) => each * power >= value) ?? 10;
  return Number((factor * power).toPrecision(1));
}

/** What was typed. Without that, or if it makes no sense, a round value that most are under. */
export function thresholdOf({ unit, quantiles }: Entry): number {
  const candidates = [parseQuantity(currentView().below, unit), roundedUp(quantiles[0.95] ?? 0)];
  return candidates.find(Number.isFinite) ?? 0;
}

/** The share of the values that were at or under a threshold, over time. */
export class Threshold {
  private readonly input = h('input', { id: 'below', size: '8', autocomplete: 'off', spellcheck: 'false' });
  private readonly total = h('strong', { id: 'share' });
  private readonly problem = h('p', { class: 'error', role: 'alert' });
  private readonly chart = new Chart('The share under the threshold over time');
  private shownText: string | undefined;
  readonly element = card(
    h('h2', {}, h('label', {}, 'Share under ', this.input)),
    this.total,
    this.problem,
    this.chart.element,
  );

  constructor() {
    this.input.addEventListener('change', () => go(linkTo({ below: this.input.value.trim() })));
  }

  /** The steps must have been asked for with the threshold in `below`. */
  show(whole: Entry, steps: Entry[], step: number, threshold: number): void {
    const { below: text } = currentView();
    const label = quantity(threshold, whole.unit);
    // A refresh leaves alone what is being typed.
    if (text !== this.shownText) this.input.value = this.shownText = text;
    this.input.placeholder = label;
    const isUnderstood = text === '' || Number.isFinite(parseQuantity(text, whole.unit));
    setText(
      this.problem,
      isUnderstood ? '' : `That is no value of this metric. Write it as in ${label}, which is shown instead.`,
    );

    const { bins = [], count = NaN } = whole;
    const allUnder = bins.reduce((sum, [value, weight]) => sum + (value <= threshold ? weight : 0), 0);
    setText(this.total, `${percent(allUnder / count)} at or under ${label}`);
    const xs = stepsOf(whole, step);
    const values = along(
      xs,
      steps,
      (entry) => (100 * (entry.below?.[threshold] ?? NaN)) / (entry.count ?? NaN),
    );
    const worst = Math.min(99, ...values.filter((value) => value !== null));
    this.chart.draw({
      xs,
      step,
      lines: [{ label: `at or under ${label}`, values, colour: 2 }],
      format: (value) => `${Number(value.toFixed(2))}%`,
      yAxis: { min: Math.max(0, worst - (100 - worst) / 4), max: 100 },
    });
  }

  dispose(): void {
    this.chart.dispose();
  }
}
