// What is shown of each kind of metric, in tables and in charts.
import { type Entry, meanOf, rateOf } from './api.js';
import { percentileName, quantity, rate } from './format.js';
import type { Column } from './table.js';
import { chosenQuantile } from './view.js';

export type Family = 'timers' | 'counters' | 'gauges';

export const familyOf = ({ kind }: Entry): Family =>
  kind === 'histogram' ? 'timers' : kind === 'counter' ? 'counters' : 'gauges';

export function column(
  title: string,
  value: (entry: Entry) => number | undefined,
  style?: string,
): Column<Entry> {
  return { title, text: (entry) => quantity(value(entry), entry.unit), class: style };
}

export const percentile = (q: number, style?: string): Column<Entry> =>
  column(percentileName(q), ({ quantiles }) => quantiles[q], style);

export function columnsOf(family: Family): Column<Entry>[] {
  if (family !== 'timers') return COLUMNS[family];
  return [
    { title: 'count', text: ({ count }) => quantity(count), class: 'optional' },
    column('mean', meanOf, 'optional'),
    ...columnQuantiles().map((q) => percentile(q, q === chosenQuantile() ? undefined : 'optional')),
  ];
}

/** The median and the chosen one. */
export const columnQuantiles = (): number[] => [...new Set([0.5, chosenQuantile()])];

const COLUMNS: Record<'counters' | 'gauges', Column<Entry>[]> = {
  counters: [
    column('total', ({ sum }) => sum),
    { title: 'rate', text: (entry) => rate(rateOf(entry), entry.unit) },
  ],
  gauges: [
    column('latest', ({ last }) => last),
    column('min', ({ min }) => min, 'optional'),
    column('max', ({ max }) => max),
  ],
};

/** The one number that stands for a step of a metric, with its name. */
export function headline(whole: Entry): {
  label: string;
  of(entry: Entry): number | undefined;
  format(value: number): string;
} {
  const format = (value: number): string => (whole.kind === 'counter' ? rate : quantity)(value, whole.unit);
  // The first step may begin before the range, and have data from there.
  const beginOf = ({ start, since }: Entry): number => Math.max(start, Math.min(since, whole.since));
  if (whole.kind === 'counter')
    return { label: 'rate', of: (entry) => rateOf(entry, beginOf(entry)), format };
  if (whole.kind !== 'histogram') return { label: 'level', of: ({ last }) => last, format };
  const q = chosenQuantile();
  return whole.bins
    ? { label: percentileName(q), of: ({ quantiles }) => quantiles[q], format }
    : { label: 'mean', of: meanOf, format };
}
