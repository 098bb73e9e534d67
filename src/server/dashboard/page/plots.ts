// From the API's entries to what the charts draw.
import { type Entry, meanOf, rateOf, serverNow } from './api.js';
import type { Line, Plot } from './chart.js';
import { headline } from './figures.js';
import { quantity } from './format.js';

const HOUR = 3_600_000;
const BARS = 60;

type Read = (entry: Entry) => number | undefined;

export const BAND_QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95, 0.99];

const orNull = (value: number | undefined): number | null =>
  Number.isFinite(value) ? (value as number) : null;

/** The start of every step of the range, so that a step without data is a gap. */
function stepsOf({ start, end }: Entry, step: number): number[] {
  const first = Math.floor(start / step);
  return Array.from({ length: Math.ceil(end / step) - first }, (_, at) => (first + at) * step);
}

function along(starts: number[], entries: Entry[], read: Read): Line['values'] {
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
  const xs = starts.map((start) => start / 1000);
  if (whole.bins) {
    const lines = BAND_QUANTILES.map((q) =>
      line(
        `p${q * 100}`,
        ({ quantiles }) => quantiles[q],
        q === 0.5 || q === 0.99 ? undefined : 'faint',
        q === 0.99 ? 1 : 0,
      ),
    );
    return {
      xs,
      format,
      lines,
      bands: [
        [4, 0],
        [3, 1],
      ],
    };
  }
  if (whole.kind === 'counter' || whole.min === undefined) return { xs, format, lines: [line(label, of)] };
  return {
    xs,
    format,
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
  return { xs: starts.map((start) => start / 1000), lines, format };
}

/** The sketch's bins in wider bars: on a logarithmic axis where the values are positive and far apart. */
export function distribution({ bins = [], count = 1, unit }: Entry): Plot {
  const lowest = bins.find(([value]) => value !== 0)?.[0] ?? 0;
  const highest = bins.at(-1)?.[0] ?? 0;
  const isLogarithmic = lowest > 0 && highest > 20 * lowest;
  const [place, unplace] = isLogarithmic ? [Math.log, Math.exp] : [Number, Number];
  const from = place(isLogarithmic ? lowest : (bins[0]?.[0] ?? 0));
  const width = (place(highest) - from || Math.abs(highest) || 1) / BARS;
  const shares = new Array<number>(BARS + 1).fill(0);
  for (const [value, weight] of bins)
    shares[Math.max(0, Math.min(BARS - 1, Math.floor((place(value) - from) / width)))] +=
      (100 * weight) / count;
  return {
    xs: shares.map((_, bar) => unplace(from + bar * width)),
    lines: [{ label: 'share', values: shares, colour: 0, style: 'area' }],
    format: (share) => quantity(share, '%'),
    xAxis: { format: (value) => quantity(value, unit), isLogarithmic },
  };
}

/** Percentiles cannot be averaged, so timers are compared by their mean. */
export function weekMeasure({ kind }: Entry): { label: string; of: Read; weight: Read } {
  if (kind === 'histogram') return { label: 'mean', of: meanOf, weight: ({ count }) => count };
  if (kind === 'counter')
    return { label: 'rate', of: (entry) => rateOf(entry, entry.start), weight: () => 1 };
  return { label: 'level', of: ({ last }) => last, weight: () => 1 };
}

export function againstLastWeek(whole: Entry, hours: Entry[]): Plot {
  const midnight = Math.floor(new Date(serverNow()).setHours(0, 0, 0, 0) / HOUR) * HOUR;
  const starts = Array.from({ length: 24 }, (_, hour) => midnight + hour * HOUR);
  const { of, weight } = weekMeasure(whole);
  const usual = starts.map((start) => {
    const earlier = hours.filter(
      (entry) =>
        entry.start < start &&
        entry.start >= start - 7 * 24 * HOUR &&
        (start - entry.start) % (24 * HOUR) === 0,
    );
    const total = (read: Read): number => earlier.reduce((sum, entry) => sum + (read(entry) ?? NaN), 0);
    return orNull(total((entry) => (of(entry) ?? NaN) * (weight(entry) ?? NaN)) / total(weight));
  });
  return {
    xs: starts.map((start) => start / 1000),
    lines: [
      { label: 'today', values: along(starts, hours, of), colour: 0 },
      { label: "past week's average", values: usual, colour: 1, style: 'dashed' },
    ],
    format: headline(whole).format,
  };
}
