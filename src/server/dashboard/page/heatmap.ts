import type UPlot from 'uplot';
import type { Entry } from './api.js';
import { Chart, themed } from './chart.js';
import { card, h, wide } from './dom.js';
import { extentOf } from './extent.js';
import { quantity } from './format.js';
import { stepsOf } from './plots.js';
import { Traces } from './traces.js';

const HEIGHT = 260;
const MAX_ROWS = 48;
/** A row narrower than this many doublings would fall between the bins of a default sketch. */
const NARROWEST_ROW = 1 / 32;

/** The edges of the rows, ascending. The outer rows also hold all that lies beyond them. */
export interface Rows {
  edges: number[];
  isLogarithmic: boolean;
}

/** Edges at powers of two stay put between refreshes. On a logarithmic axis they are edges of bins too. */
export function rowsOf({ bins = [], relativeAccuracy = 0 }: Entry): Rows {
  const { low, high } = extentOf(bins);
  const isLogarithmic = low > 0;
  const [from, to] = isLogarithmic ? [Math.log2(low), Math.log2(high)] : [low, high];
  const narrowest = isLogarithmic ? Math.max(NARROWEST_ROW, Math.min(relativeAccuracy, 0.25) * 2) : 0;
  const height = 2 ** Math.ceil(Math.log2(Math.max((to - from) / MAX_ROWS, narrowest) || 1));
  const [first, last] = [Math.ceil(from / height) - 1, Math.floor(to / height) + 1];
  const places = Array.from({ length: last - first + 1 }, (_, row) => (first + row) * height);
  const edges = places.map((place) => (isLogarithmic ? Number((2 ** place).toPrecision(5)) : place));
  return { edges: edges.filter(Number.isFinite), isLogarithmic };
}

function countsOf({ below = {}, count = 0 }: Entry, edges: number[]): number[] {
  const upTo = [0, ...edges.slice(1, -1).map((edge) => below[edge] ?? 0), count];
  return upTo.slice(1).map((total, row) => total - upTo[row]);
}

function paintCells(chart: UPlot, steps: Entry[], edges: number[]): void {
  const { ctx } = chart;
  const columns = steps.filter(({ below }) => below).map((step) => ({ step, counts: countsOf(step, edges) }));
  const most = Math.max(...columns.map(({ counts }) => Math.max(...counts)));
  const ys = edges.map((edge) => Math.round(chart.valToPos(edge, 'y', true)));
  ctx.save();
  ctx.fillStyle = themed('--accent');
  for (const { step, counts } of columns) {
    const [left, right] = [step.start, step.end].map((time) => Math.round(chart.valToPos(time, 'x', true)));
    counts.forEach((count, row) => {
      if (count <= 0) return;
      // The root keeps the few slow requests visible beside the many usual ones.
      ctx.globalAlpha = 0.08 + 0.87 * Math.sqrt(count / most);
      ctx.fillRect(left, ys[row + 1], right - left, ys[row] - ys[row + 1]);
    });
  }
  ctx.restore();
}

/** How many values fell into each row in each step, with a dot for each trace. */
export class Heatmap {
  private readonly chart: Chart;
  private readonly traces = new Traces();
  private shownView = '';
  readonly element: HTMLElement;

  constructor(name: string) {
    this.chart = new Chart(`A heatmap of ${name} over time`, HEIGHT);
    const hint = h(
      'span',
      { class: 'muted' },
      'Stronger colour is more requests.',
      h('span', { class: 'mouse' }, ' Drag to zoom.'),
    );
    const plot = h('div', { class: 'heatmap' }, this.chart.element, this.traces.dots);
    this.element = wide(card('Heatmap', hint, plot, this.traces.caption));
  }

  /** The steps must have been asked for with the rows' edges in `below`, and with exemplars. */
  show(whole: Entry, steps: Entry[], step: number, { edges, isLogarithmic }: Rows): void {
    if (this.shownView !== location.search) this.traces.forgetChoice();
    this.shownView = location.search;
    const xs = stepsOf(whole, step);
    const exemplars = steps.flatMap((each) => each.exemplars ?? []);
    this.chart.draw({
      xs,
      step,
      lines: [{ label: '', colour: 0, values: xs.map(() => null) }],
      format: (value) => quantity(value, whole.unit),
      yAxis: { min: edges[0], max: edges[edges.length - 1], isLogarithmic },
      paint: (chart) => {
        paintCells(chart, steps, edges);
        this.traces.show(exemplars, whole.unit, chart);
      },
    });
  }

  dispose(): void {
    this.chart.dispose();
  }
}
