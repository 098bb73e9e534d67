import type { Presented } from '../server/read/present';
import { didYouMean } from '../settings/settings';
import { printable, printableJson } from '../util/terminal';
import { askServer, SERVER_FLAGS, WHERE_FLAG } from './ask-server';
import { type Command, type Flags, UsageError } from './command';
import { asCsv } from './query-csv';
import { asTable } from './query-table';

const FORMATS = ['table', 'json', 'csv'] as const;
type Format = (typeof FORMATS)[number];

interface Answer {
  series: Presented[];
  warnings?: string[];
}

export const queryCommand: Command = {
  summary: 'Ask a running server about a metric',
  operand: 'NAME',
  flags: {
    where: WHERE_FLAG,
    by: { value: 'KEYS', help: 'A row for each combination of these attributes', isRepeatable: true },
    from: { value: 'TIME', help: 'As in -15m or 2026-12-19T10:00Z (default: an hour before --to)' },
    to: { value: 'TIME', help: 'The end of the range (default: now)' },
    step: { value: 'DURATION', help: 'A row for each step of whole minutes, as in 5m' },
    q: { value: 'QUANTILES', help: 'From 0 to 1 (default: 0.5,0.95,0.99)', isRepeatable: true },
    below: {
      value: 'NUMBERS',
      help: "Count the values at or under these, in the metric's unit",
      isRepeatable: true,
    },
    combine: { value: 'HOW', help: 'For the levels of several processes: sum, mean, min, max or last' },
    exemplars: { help: 'Show the traces of the slowest request and of a few others' },
    format: { value: 'FORMAT', help: 'table (default), json or csv' },
    json: { help: 'The same as --format json' },
    csv: { help: 'The same as --format csv' },
    ...SERVER_FLAGS,
  },
  notes: 'Example: otel-sketch query http.server.request.duration --by http.route --from -15m --below 0.3',
  async run(flags, name) {
    const format = formatOf(flags);
    const { where, by, from, to, step, q, below, combine, exemplars } = flags;
    const parameters = { name, where, by, from, to, step, q, below, combine, exemplars };
    const answer = await askServer<Answer>(flags, 'GET', 'query', parameters);
    const { series, warnings = [] } = answer;
    if (!Array.isArray(series)) throw new Error('the endpoint answered, but not as otel-sketch serve does');
    for (const warning of warnings) warn(warning);
    // A server that is too old to list names has also ignored where and combine, without a word.
    if (series.length === 0 || where || combine) await checkName(flags, name);
    if (series.length === 0) warn(`${name} has no data in this range${where ? ' that matches --where' : ''}`);

    const keys = keysOf(flags);
    for (const key of keys) {
      if (series.length > 0 && !series.some(({ attributes }) => Object.hasOwn(attributes, key)))
        warn(`none of these series has the attribute ${key}`);
    }
    if (format === 'json') await print(printableJson(answer));
    else if (format === 'csv') await print(asCsv(series, keys));
    else if (series.length > 0) await print(await asTable(series, keys, Boolean(step)));
    return 0;
  },
};

function formatOf({ format, json, csv }: Flags): Format {
  const [chosen = 'table', other] = new Set([format, json && 'json', csv && 'csv'].filter(Boolean));
  if (other) throw new UsageError(`choose one format, not both ${chosen} and ${other}`);
  const known = FORMATS.find((each) => each === chosen);
  if (!known) throw new UsageError(`--format must be one of ${FORMATS.join(', ')}`);
  return known;
}

function keysOf({ by = [] }: Flags): string[] {
  const keys = String(by)
    .split(',')
    .map((key) => key.trim());
  return [...new Set(keys.filter(Boolean))];
}

/** Throws if the server has no such metric at any time. */
async function checkName(flags: Flags, name: string): Promise<void> {
  const { names, truncated } = await askServer<{ names: string[]; truncated: boolean }>(
    flags,
    'GET',
    'names',
    {},
  );
  if (truncated || names.includes(name)) return;
  const longer = names.find((known) => known.includes(name));
  const hint = didYouMean(name, names) || (longer ? ` (did you mean ${longer}?)` : '');
  throw new Error(`there is no metric ${name}${names.length > 0 ? hint : ', nor any other in this project'}`);
}

function warn(warning: string): void {
  console.error(`otel-sketch: ${printable(warning)}`);
}

/** A reader such as `head` may leave when it has enough. Any other failure, as of a full disk, is an error. */
function print(text: string): Promise<void> {
  return new Promise((resolve, reject) => {
    const done = (error?: NodeJS.ErrnoException | null): void =>
      error && error.code !== 'EPIPE' ? reject(error) : resolve();
    process.stdout.on('error', done).write(`${text}\n`, done);
  });
}
