import type { PartialAggregate } from '../../aggregate/aggregate';
import type { Figure, StatisticsOptions } from '../../aggregate/statistics';
import type { Sink, SinkOptions } from '../../delivery/sink';
import { sending } from '../../delivery/sink';
import { wait } from '../../util/tasks';
import { textTable } from '../../util/terminal';
import { forEachSeries } from '../figures';

/** The options of `consoleSink`. */
export interface ConsoleSinkOptions extends SinkOptions, StatisticsOptions {
  /** `table` (the default), or `json` for one object a line. */
  format?: 'table' | 'json';
  /** Takes the lines of each batch as one text. The default is `console.log`. */
  write?: (text: string) => unknown;
}

type Row = [PartialAggregate, Figure[]];

/** @internal */
export function createConsoleSink(options: ConsoleSinkOptions): Sink {
  const { format, write = (text) => console.log(text) } = options;
  return {
    name: 'console',
    send: sending(function* ({ aggregates }, attempt) {
      const rows: Row[] = [];
      yield forEachSeries(aggregates, options, attempt, (...row) => rows.push(row));
      if (rows.length > 0)
        yield* wait(write(format === 'json' ? rows.map(jsonLine).join('\n') : table(rows)));
    }),
  };
}

const labelOf = ({ suffix }: Figure): string => suffix || 'value';

function jsonLine([{ name, unit, kind, attributes, start, end, exemplars }, figures]: Row): string {
  const values = Object.fromEntries(figures.map((figure) => [labelOf(figure), figure.value]));
  return JSON.stringify({ name, unit, kind, attributes, start, end, ...values, exemplars });
}

function table(rows: Row[]): string {
  const labels = [...new Set(rows.flatMap(([, figures]) => figures.map(labelOf)))];
  const cells = [
    ['metric', 'unit', ...labels, 'attributes'],
    ...rows.map(([{ name, unit, attributes }, figures]) => [
      name,
      unit,
      ...labels.map((label) => readable(figures.find((figure) => labelOf(figure) === label)?.value)),
      Object.entries(attributes)
        .map(([key, value]) => `${key}=${value}`)
        .join(' '),
    ]),
  ];
  return textTable(cells, (column) => column >= 2 && column < 2 + labels.length);
}

function readable(value: number | undefined): string {
  if (value === undefined) return '';
  return String(Math.abs(value) >= 1000 ? Math.round(value) : Number(value.toPrecision(4)));
}
