import type UPlot from 'uplot';
import { h } from './dom.js';

declare const uPlot: typeof UPlot;

const HEIGHT = 220;

export interface Line {
  label: string;
  values: (number | null)[];
  /** An index into the theme's colours. */
  colour: number;
  style?: 'faint' | 'dashed' | 'area';
}

export interface Plot {
  xs: number[];
  lines: Line[];
  /** Pairs of lines, the upper first, with the space between them filled. */
  bands?: [number, number][];
  format(value: number): string;
  /** For an axis of values; without it the axis is of times, in seconds. */
  xAxis?: { format(value: number): string; isLogarithmic: boolean };
}

const themed = (name: string): string =>
  getComputedStyle(document.documentElement).getPropertyValue(name).trim();

function clock(seconds: number, withDay: boolean, withTime = true): string {
  const time = { hour: '2-digit', minute: '2-digit', hourCycle: 'h23' } as const;
  return new Date(seconds * 1000).toLocaleString(undefined, {
    ...(withDay && { weekday: 'short' }),
    ...(withTime && time),
  });
}

/** A uPlot chart that follows its box's width and the theme. */
export class Chart {
  readonly element: HTMLElement;
  private plot: UPlot | undefined;
  private shape = '';
  private readonly resizing = new ResizeObserver(() =>
    this.plot?.setSize({ width: this.element.clientWidth, height: HEIGHT }),
  );

  constructor(description: string) {
    this.element = h('div', { role: 'img', 'aria-label': description });
    this.resizing.observe(this.element);
  }

  draw(plot: Plot): void {
    const data = [plot.xs, ...plot.lines.map(({ values }) => values)] as UPlot.AlignedData;
    const shape = JSON.stringify([plot.lines.map(({ label }) => label), plot.xAxis, themed('--series')]);
    if (this.plot && shape === this.shape) {
      this.plot.setData(data);
      return;
    }
    this.plot?.destroy();
    this.shape = shape;
    this.plot = new uPlot(this.options(plot), data, this.element);
  }

  dispose(): void {
    this.resizing.disconnect();
    this.plot?.destroy();
  }

  private options({ lines, bands = [], format, xAxis }: Plot): UPlot.Options {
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
    const xValues: UPlot.Axis.Values = (_, ticks, __, ___, step) =>
      ticks.map((tick) =>
        tick === null ? '' : (xAxis?.format(tick) ?? clock(tick, step >= 43_200, step < 86_400)),
      );
    return {
      width: this.element.clientWidth,
      height: HEIGHT,
      padding: [10, 22, 0, 0],
      cursor: { drag: { x: false }, y: false },
      scales: {
        x: { time: !xAxis, distr: xAxis?.isLogarithmic ? 3 : 1, range: (_, min, max) => [min, max] },
        y: { range: (_, min, max) => [Math.min(0, min ?? 0), Math.max(0, (max ?? 1) * 1.08) || 1] },
      },
      axes: [
        {
          ...axis,
          size: 26,
          space: 64,
          values: xValues,
          ...(xAxis?.isLogarithmic && { splits: decades, filter: (_, ticks) => ticks }),
        },
        { ...axis, size: 62, values: (_, ticks) => ticks.map(format) },
      ],
      series: [
        {
          label: xAxis ? 'value' : 'time',
          value: orDash(xAxis?.format ?? ((seconds) => clock(seconds, true))),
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

/** Powers of ten, at most six of them. */
function decades(_: UPlot, __: number, min: number, max: number): number[] {
  const [first, last] = [Math.ceil(Math.log10(min)), Math.floor(Math.log10(max))];
  const stride = Math.ceil((last - first + 1) / 6);
  return Array.from(
    { length: Math.floor((last - first) / stride) + 1 },
    (_, at) => 10 ** (first + at * stride),
  );
}

/** A value with no neighbour draws no line, so it gets a dot. */
function lonePoints(plot: UPlot, series: number): number[] {
  const values = Array.from(plot.data[series]);
  return values.flatMap((value, at) =>
    value !== null && (values[at - 1] ?? values[at + 1] ?? null) === null ? [at] : [],
  );
}
