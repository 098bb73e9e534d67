// A query's entries for a spreadsheet or a script: exact numbers, in the metric's own unit.
import type { Presented } from '../server/read/present';
import { printable } from '../util/terminal';
import { attributeOf, type Column, isoTime, numbersIn, percentileName } from './query-columns';

type Cell = string | number | boolean | undefined;

/** A spreadsheet runs text that starts so, in some languages also with the wide forms of these signs. */
const FORMULA = /^\s*[=+\-@＝＋－＠]/;

const SLOWEST: Column<Cell>[] = [
  ['exemplar_value', ({ exemplars }) => exemplars?.[0]?.value],
  ['exemplar_time', ({ exemplars }) => exemplars?.[0] && isoTime(exemplars[0].time)],
  ['trace_id', ({ exemplars }) => exemplars?.[0]?.traceId],
  ['span_id', ({ exemplars }) => exemplars?.[0]?.spanId],
];

export function asCsv(entries: Presented[], keys: string[]): string {
  const field = (name: 'name' | 'unit' | 'kind' | 'count' | 'sum' | 'min' | 'max' | 'last'): Column<Cell> => [
    name,
    (entry) => entry[name],
  ];
  const columns: Column<Cell>[] = [
    ['start', ({ start }) => isoTime(start)],
    ['end', ({ end }) => isoTime(end)],
    ...(['name', 'unit', 'kind'] as const).map(field),
    ...keys.map((key): Column<Cell> => [key, (entry) => attributeOf(entry, key)]),
    ...(['count', 'sum', 'min', 'max', 'last'] as const).map(field),
    ...numbersIn(entries, 'quantiles').map(
      (q): Column<Cell> => [percentileName(q), ({ quantiles }) => quantiles[q]],
    ),
    ...numbersIn(entries, 'below').map(
      (limit): Column<Cell> => [`below_${limit}`, ({ below }) => below?.[limit]],
    ),
    ...(entries.some(({ exemplars }) => exemplars) ? SLOWEST : []),
  ];
  const rows = [
    columns.map(([heading]) => heading),
    ...entries.map((entry) => columns.map(([, cellOf]) => cellOf(entry))),
  ];
  return rows.map((row) => row.map(written).join(',')).join('\n');
}

function written(cell: Cell): string {
  if (typeof cell !== 'string') return String(cell ?? '');
  const shown = cell.replace(/[^\n\t]+/g, printable);
  // Where a semicolon or a tab is the separator, what follows it would start a cell.
  const text = shown.replace(/[^;\t\n]+/g, (part) => (FORMULA.test(part) ? `'${part}` : part));
  return /[",;\t\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}
