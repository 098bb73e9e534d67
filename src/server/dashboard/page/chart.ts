import type UPlot from 'uplot';
import { h } from './dom.js';
import { clock } from './format.js';
import { DAY, zoomTo } from './period.js';

declare const uPlot: typeof UPlot;

const HEIGHT = 220;
/** A shorter drag was meant as a click. */
const MIN_DRAG_PIXELS = 6;

export interface Line {
  label: string;
  values: (number | null)[];
  /** An index into the theme's colours. */
  colour: number;
  style?: 'faint' | 'dashed' | 'area';
}

export interface Plot {
  /** The starts of the steps in milliseconds, or with `xAxis` values. */
  xs: number[];
  /** The length of a step. A drag on a chart that has one zooms to that time. */
  step?: number;
  lines: Line[];
  /** Pairs of lines, the upper first, with the space between them filled. */
  bands?: [number, number][];
  format(value: number): string;
  xAxis?: { format(value: number): string; isLogarithmic: boolean };
  /** Without it, the axis runs from zero to the highest value. */
  yAxis?: { min: number; max: number; isLogarithmic?: boolean };
  /** Draws what is no line. */
  paint?(chart: UPlot): void;
}

export const themed = (name: string): string =>
  getComputedStyle(document.documentElement).getPropertyValue(name).trim();

/** A uPlot chart that follows its box's width and the theme. */
export class Chart {
  readonly element: HTMLElement;
  private chart: UPlot | undefined;
  private plot: Plot = { xs: [], lines: [], format: String };
  private shape = '';
  private readonly resizing = new ResizeObserver(() => {
    const width = this.element.clientWidth;
    if (width > 0) this.chart?.setSize({ width, height: this.height });
  });

  constructor(
    description: string,
    private readonly height = HEIGHT,
  ) {
    this.element = h('div', { class: 'chart', role: 'img', 'aria-label': description });
    this.resizing.observe(this.element);
    // The legend grows by its values, and must not push away what the pointer is on its way to.
    this.element.addEventListener('mouseenter', () => {
      this.element.style.height = `${this.element.offsetHeight}px`;
      this.element.classList.add('pointed');
    });
    this.element.addEventListener('mouseleave', () => {
      this.element.style.height = '';
      this.element.classList.remove('pointed');
    });
  }

  draw(plot: Plot): void {
    const { xs, step = 0, lines, xAxis, yAxis } = plot;
    // A step's value is drawn at its middle.
    const data = [xs.map((x) => x + step / 2), ...lines.map(({ values }) => values)] as UPlot.AlignedData;
    const styles = lines.map(({ label, colour, style }) => [label, colour, style]);
    const shape = JSON.stringify([styles, step, xAxis, yAxis?.isLogarithmic, themed('--series')]);
    this.plot = plot;
    if (this.chart && shape === this.shape) {
      this.chart.setData(data);
      return;
    }
    this.chart?.destroy();
    this.shape = shape;
    this.chart = new uPlot(this.options(plot), data, this.element);
  }

  dispose(): void {
    this.resizing.disconnect();
    this.chart?.destroy();
  }

  private yRange(min: number | null, max: number | null): UPlot.Range.MinMax {
    const { yAxis } = this.plot;
    return yAxis ? [yAxis.min, yAxis.max] : [Math.min(0, min ?? 0), Math.max(0, (max ?? 1) * 1.08) || 1];
  }

  private options({ lines, bands = [], format, step = 0, xAxis, yAxis, paint }: Plot): UPlot.Options {
    const colours = themed('--series').split(/\s+/);
    const grid = { stroke: themed('--line'), width: 1 };
    const axis = {
      stroke: themed('--muted'),
      font: '11px system-ui, sans-serif',
      grid,
      ticks: { show: false },
    };
    const orDash = (show: (value: number) => string) => (_: UPlot, value: number | null) =>
      value === null ? '–' : show(value);
    const xValues: UPlot.Axis.Values = (_, ticks, __, ___, gap) =>
      ticks.map((tick) => (tick === null ? '' : (xAxis?.format(tick) ?? timeLabel(tick, gap))));
    const logarithmic = { splits: roundValues, filter: (_: UPlot, ticks: number[]) => ticks };
    return {
      width: this.element.clientWidth,
      height: this.height,
      ms: 1,
      padding: [10, 22, 0, 0],
      cursor: { drag: { x: step > 0, setScale: false, dist: MIN_DRAG_PIXELS }, y: false },
      legend: { show: !paint },
      hooks: { setSelect: [zoomToSelection], draw: [(chart) => this.plot.paint?.(chart)] },
      scales: {
        x: {
          time: !xAxis,
          distr: xAxis?.isLogarithmic ? 3 : 1,
          range: () => [this.plot.xs[0], this.plot.xs[this.plot.xs.length - 1] + step],
        },
        y: { distr: yAxis?.isLogarithmic ? 3 : 1, range: (_, min, max) => this.yRange(min, max) },
      },
      axes: [
        { ...axis, size: 26, space: 64, values: xValues, ...(xAxis?.isLogarithmic && logarithmic) },
        {
          ...axis,
          size: 58,
          values: (_, ticks) => ticks.map(format),
          ...(yAxis?.isLogarithmic && logarithmic),
        },
      ],
      series: [
        {
          label: xAxis ? 'value' : 'time',
          value: orDash(xAxis?.format ?? ((middle) => clock(middle - step / 2, 'date', 'time'))),
        },
        ...lines.map(({ label, colour, style }) => ({
          label,
          value: orDash(format),
          stroke: colours[colour] + (style === 'faint' ? '66' : ''),
          width: style === 'faint' ? 1 : style === 'area' ? 1.5 : 2,
          dash: style === 'dashed' ? [5, 4] : undefined,
          fill: style === 'area' ? `${colours[colour]}40` : undefined,
          paths: style === 'area' ? uPlot.paths.stepped?.({ align: 1 }) : undefined,
          points: { show: false, size: 5, fill: colours[colour], filter: lonePoints },
        })),
      ],
      bands: bands.map(([upper, lower]) => ({ series: [upper + 1, lower + 1], fill: `${colours[0]}24` })),
    };
  }
}

function zoomToSelection(chart: UPlot): void {
  const { left, width } = chart.select;
  if (width < MIN_DRAG_PIXELS) return;
  const [from, to] = [chart.posToVal(left, 'x'), chart.posToVal(left + width, 'x')];
  chart.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false);
  zoomTo(from, to);
}

function timeLabel(time: number, gap: number): string {
  const date = new Date(time);
  if (date.getSeconds() > 0) return '';
  return clock(time, gap >= DAY || date.getHours() + date.getMinutes() === 0 ? 'date' : 'time');
}

/** Powers of ten, at most six of them. A shorter axis has round values between them, and the shortest its ends. */
function roundValues(_: UPlot, __: number, min: number, max: number): number[] {
  if (max / min < 2) return [min, max];
  const [first, last] = [Math.floor(Math.log10(min)), Math.floor(Math.log10(max))];
  const stride = Math.max(1, Math.ceil((last - first) / 6));
  const factors = max / min < 10 ? [1, 1.5, 2, 3, 5, 7] : max / min < 300 ? [1, 3] : [1];
  return Array.from(
    { length: Math.floor((last - first) / stride) + 1 },
    (_, at) => 10 ** (first + at * stride),
  )
    .flatMap((power) => factors.map((factor) => factor * power))
    .filter((value) => value >= min && value <= max);
}

/** A value with no neighbour draws no line, so it gets a dot. */
function lonePoints(plot: UPlot, series: number): number[] {
  const values = Array.from(plot.data[series]);
  return values.flatMap((value, at) =>
    value !== null && (values[at - 1] ?? values[at + 1] ?? null) === null ? [at] : [],
  );
}
