// From the API's entries to what the charts draw.
import type { Entry } from './api.js';
import type { Line, Plot } from './chart.js';
import { extentOf } from './extent.js';
import { headline } from './figures.js';
import { percentileName, quantity } from './format.js';
import { chosenQuantile } from './view.js';

const BARS = 60;

type Read = (entry: Entry) => number | undefined;

/** Those of the bands, and the chosen one. */
export const chartQuantiles = (): number[] => [...new Set([0.05, 0.25, 0.5, 0.75, 0.95, chosenQuantile()])];

const orNull = (value: number | undefined): number | null =>
  Number.isFinite(value) ? (value as number) : null;

/** The start of every step of the range, so that a step without data is a gap. */
export function stepsOf({ start, end }: Entry, step: number): number[] {
  const first = Math.floor(start / step);
  return Array.from({ length: Math.ceil(end / step) - first }, (_, at) => (first + at) * step);
}

export function along(starts: number[], entries: Entry[], read: Read): Line['values'] {
  const byStart = new Map(entries.map((entry) => [entry.start, read(entry)]));
  return starts.map((start) => orNull(byStart.get(start)));
}

export function overTime(whole: Entry, entries: Entry[], step: number): Plot {
  const starts = stepsOf(whole, step);
  const { label, of, format } = headline(whole);
  const line = (name: string, read: Read, style?: Line['style'], colour = 0): Line => ({
    label: name,
    values: along(starts, entries, read),
    style,
    colour,
  });
  const axes = { xs: starts, step, format };
  if (whole.bins) {
    const chosen = chosenQuantile();
    const lines = chartQuantiles().map((q) =>
      line(
        percentileName(q),
        ({ quantiles }) => quantiles[q],
        q === 0.5 || q === chosen ? undefined : 'faint',
        q === chosen ? 1 : 0,
      ),
    );
    return {
      ...axes,
      lines,
      bands: [
        [4, 0],
        [3, 1],
      ],
    };
  }
  if (whole.kind === 'counter' || whole.min === undefined) return { ...axes, lines: [line(label, of)] };
  return {
    ...axes,
    lines: [line('min', ({ min }) => min, 'faint'), line(label, of), line('max', ({ max }) => max, 'faint')],
    bands: [[2, 0]],
  };
}

export function split(whole: Entry, groups: [label: string, entries: Entry[]][], step: number): Plot {
  const starts = stepsOf(whole, step);
  const { of, format } = headline(whole);
  const lines = groups.map(([label, entries], colour) => ({
    label: label.slice(0, 40),
    colour,
    values: along(starts, entries, of),
  }));
  return { xs: starts, step, lines, format };
}

/** The sketch's bins in wider bars: on a logarithmic axis where the values are positive and far apart. */
export function distribution({ bins = [], count = 1, unit }: Entry): Plot {
  const { low: lowest, high: highest } = extentOf(bins);
  const isLogarithmic = lowest > 0 && highest > 20 * lowest;
  const [place, unplace] = isLogarithmic ? [Math.log, Math.exp] : [Number, Number];
  const from = place(lowest);
  const width = (place(highest) - from || Math.abs(highest) || 1) / BARS;
  const shares = new Array<number>(BARS + 1).fill(0);
  for (const [value, weight] of bins)
    shares[Math.max(0, Math.min(BARS - 1, Math.floor((place(Math.max(value, lowest)) - from) / width)))] +=
      (100 * weight) / count;
  return {
    xs: shares.map((_, bar) => unplace(from + bar * width)),
    lines: [{ label: 'share', values: shares, colour: 0, style: 'area' }],
    format: (share) => quantity(share, '%'),
    xAxis: { format: (value) => quantity(value, unit), isLogarithmic },
  };
}
