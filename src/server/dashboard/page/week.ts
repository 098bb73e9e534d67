import { type Entry, Refused, serverNow } from './api.js';
import { Chart, type Line, type Plot } from './chart.js';
import { card, h, setText } from './dom.js';
import { headline } from './figures.js';
import { DAY, HOUR } from './period.js';
import { along } from './plots.js';
import { type MetricScope, Seldom, tooLarge } from './scope.js';
import { chosenQuantile } from './view.js';

const FRESH_MILLIS = 60_000;

function median(sorted: number[]): number {
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** Percentiles cannot be averaged, so each hour is set beside the median and the range of its last seven days. */
function againstLastWeek(whole: Entry, hours: Entry[]): Plot {
  const midnight = Math.floor(new Date(serverNow()).setHours(0, 0, 0, 0) / HOUR) * HOUR;
  const xs = Array.from({ length: 24 }, (_, hour) => midnight + hour * HOUR);
  const { of, format } = headline({ ...whole, since: hours[0]?.since ?? whole.since });
  const earlier = xs.map((start) => {
    const sameHour = Array.from({ length: 7 }, (_, day) => start - (day + 1) * DAY);
    const values = along(sameHour, hours, of).filter((value) => value !== null);
    return values.sort((a, b) => a - b);
  });
  const past = (label: string, style: Line['style'], pick: (sorted: number[]) => number): Line => ({
    label,
    style,
    colour: 0,
    values: earlier.map((sorted) => (sorted.length > 0 ? pick(sorted) : null)),
  });
  return {
    xs,
    step: HOUR,
    format,
    lines: [
      past('low', 'faint', (sorted) => sorted[0]),
      past('median', 'dashed', median),
      past('high', 'faint', (sorted) => sorted[sorted.length - 1]),
      { label: 'today', values: along(xs, hours, of), colour: 1 },
    ],
    bands: [[2, 0]],
  };
}

export class Week {
  private readonly note = h('span', { class: 'muted' });
  private readonly chart = new Chart('Today and the past week');
  private readonly hours = new Seldom<Entry[] | Refused>(FRESH_MILLIS);
  readonly element = card('Today against the past week', this.note, this.chart.element);

  constructor(private readonly metric: MetricScope) {}

  async refresh(whole: Entry): Promise<void> {
    const asked = { from: '-8d', to: 'now', step: '1h', q: String(chosenQuantile()) };
    const hours = await this.hours.get({ ...this.metric.parameters, ...asked }, () =>
      this.metric.entries(asked, whole).catch(tooLarge),
    );
    const isRefused = hours instanceof Refused;
    setText(
      this.note,
      isRefused ? 'too many series to read a week of' : `${headline(whole).label} by the hour`,
    );
    this.chart.draw(againstLastWeek(whole, isRefused ? [] : hours));
  }

  dispose(): void {
    this.chart.dispose();
  }
}
