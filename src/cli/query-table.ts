// A query's entries for a person: three digits, in the unit that reads best.
import type { Presented } from '../server/read/present';
import { textTable } from '../util/terminal';
import { attributeOf, type Column, isoTime, numbersIn, percentileName } from './query-columns';

type Quantity = (value: number | undefined, unit: string) => string;

const UNKNOWN = '–';

export async function asTable(entries: Presented[], keys: string[], hasSteps: boolean): Promise<string> {
  const { quantity } = await import('../server/dashboard/page/format.js');
  const labels = labelsOf(entries, keys, hasSteps);
  const figures = figuresOf(entries, quantity).filter(([, cellOf]) =>
    entries.some((entry) => cellOf(entry) !== UNKNOWN),
  );
  const columns = [...labels, ...figures];
  const table = textTable(
    [headingsOf(columns), ...entries.map((entry) => cellsOf(columns, entry))],
    (column) => column >= labels.length,
  );
  if (!entries.some(({ exemplars }) => exemplars)) return table;
  return `${table}\n\n${exemplarTable(entries, labels, quantity)}`;
}

const headingsOf = (columns: Column<string>[]): string[] => columns.map(([heading]) => heading);
const cellsOf = (columns: Column<string>[], entry: Presented): string[] =>
  columns.map(([, cellOf]) => cellOf(entry));

/** What tells the rows apart. */
function labelsOf(entries: Presented[], keys: string[], hasSteps: boolean): Column<string>[] {
  const labels: Column<string>[] = [];
  if (hasSteps) labels.push(['start', ({ start }) => isoTime(start).replace(':00.000', '')]);
  for (const key of keys) labels.push([key, (entry) => String(attributeOf(entry, key) ?? UNKNOWN)]);
  for (const field of ['kind', 'unit'] as const) {
    if (entries.some((entry) => entry[field] !== entries[0][field]))
      labels.push([field, (entry) => entry[field]]);
  }
  return labels;
}

/** Each kind of metric shows the figures that mean something for it. */
function figuresOf(entries: Presented[], quantity: Quantity): Column<string>[] {
  const amount = (
    heading: string,
    kinds: Presented['kind'][],
    valueIn: (entry: Presented) => number | undefined,
  ): Column<string> => [
    heading,
    (entry) => (kinds.includes(entry.kind) ? quantity(valueIn(entry), entry.unit) : UNKNOWN),
  ];
  const units = new Set(entries.map(({ unit }) => unit));
  const share = (limit: number): Column<string> => {
    // Three digits must not hide which threshold it is.
    const isShort = units.size === 1 && Number(limit.toPrecision(3)) === limit;
    return [
      `≤ ${isShort ? quantity(limit, entries[0].unit) : limit}`,
      ({ below, count }) => percent(below?.[limit], count),
    ];
  };
  return [
    [
      'count',
      ({ kind, count }) =>
        kind === 'histogram' && count !== undefined ? count.toLocaleString('en-US') : UNKNOWN,
    ],
    amount('sum', ['counter'], ({ sum }) => sum),
    amount('last', ['gauge', 'updown'], ({ last }) => last),
    amount('mean', ['histogram', 'gauge'], ({ sum = NaN, count = NaN }) => sum / count),
    amount('min', ['histogram', 'gauge', 'updown'], ({ min }) => min),
    ...numbersIn(entries, 'quantiles').map((q) =>
      amount(percentileName(q), ['histogram', 'gauge'], ({ quantiles }) => quantiles[q]),
    ),
    amount('max', ['histogram', 'gauge', 'updown'], ({ max }) => max),
    ...numbersIn(entries, 'below').map(share),
  ];
}

/** Rounded down, so that 100% means all. */
function percent(part: number | undefined, whole: number | undefined): string {
  return part === undefined || !whole
    ? UNKNOWN
    : `${(Math.floor((10_000 * part) / whole) / 100).toFixed(2)}%`;
}

function exemplarTable(entries: Presented[], labels: Column<string>[], quantity: Quantity): string {
  const rows = entries.flatMap((entry) =>
    (entry.exemplars ?? []).map(({ value, time, traceId, spanId }) => [
      ...cellsOf(labels, entry),
      ...[quantity(value, entry.unit), isoTime(time), traceId, spanId],
    ]),
  );
  if (rows.length === 0)
    return 'There are no exemplars. Only a histogram has them, for values recorded in a sampled trace.';
  return textTable(
    [[...headingsOf(labels), 'value', 'time', 'trace', 'span'], ...rows],
    (column) => column === labels.length,
  );
}
