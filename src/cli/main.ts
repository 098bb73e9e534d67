#!/usr/bin/env node
import { parseArgs } from 'node:util';
import { VERSION } from '../delivery/http';
import { didYouMean } from '../settings/settings';
import { printable } from '../util/terminal';
import { messageOf } from '../util/text';
import { backupCommand } from './backup';
import { checkCommand } from './check';
import { type Command, type Flag, type Flags, UsageError } from './command';
import { deleteCommand } from './delete';
import { demoCommand } from './demo';
import { queryCommand } from './query';
import { serveCommand } from './serve';
import { tokenCommand } from './token';

const COMMANDS: Record<string, Command> = {
  serve: serveCommand,
  demo: demoCommand,
  check: checkCommand,
  query: queryCommand,
  token: tokenCommand,
  backup: backupCommand,
  delete: deleteCommand,
};
const COMMON_FLAGS: Record<string, Flag> = {
  help: { help: 'Show this help' },
  version: { help: 'Show the version' },
};
const EXIT_CODES = 'Exit codes: 0 success, 1 failure, 2 a mistake in the command or its settings.';

function columns(rows: [string, string][]): string {
  const width = Math.max(...rows.map(([left]) => left.length));
  return rows.map(([left, right]) => `  ${left.padEnd(width)}  ${right}`).join('\n');
}

function helpFor(name: string | undefined, flags: Record<string, Flag>): string {
  const options = columns(
    Object.entries(flags).map(([flag, { value, help }]) => [`--${flag} ${value ?? ''}`, help]),
  );
  const parts = name
    ? [
        ['Usage: otel-sketch', name, COMMANDS[name].operand, '[options]'].filter(Boolean).join(' '),
        COMMANDS[name].summary,
        `Options:\n${options}`,
        COMMANDS[name].notes,
      ]
    : [
        'Usage: otel-sketch <command> [options]',
        `Commands:\n${columns(Object.entries(COMMANDS).map(([command, { summary }]) => [command, summary]))}`,
        `Options:\n${options}`,
      ];
  return [...parts, EXIT_CODES].filter(Boolean).join('\n\n');
}

/** `parseArgs` would take the value in `--from -15m` for an option. */
function withNegativesJoined(args: string[], flags: Record<string, Flag>): string[] {
  const joined: string[] = [];
  for (const arg of args) {
    const before = joined.at(-1);
    const isValue = before?.startsWith('--') && flags[before.slice(2)]?.value && /^-[\d.]/.test(arg);
    joined.push(isValue ? `${joined.pop()}=${arg}` : arg);
  }
  return joined;
}

function parseFlags(args: string[], flags: Record<string, Flag>): { given: Flags; operands: string[] } {
  const unknown = args
    .map((arg) => /^--([^=]+)/.exec(arg)?.[1])
    .find((flag) => flag && !Object.hasOwn(flags, flag));
  if (unknown)
    throw new UsageError(
      `there is no option --${unknown}${didYouMean(unknown, Object.keys(flags)) || '; see --help'}`,
    );
  const options = Object.entries(flags).map(([flag, { value, isRepeatable = false }]) => [
    flag,
    {
      type: value ? 'string' : 'boolean',
      multiple: isRepeatable,
      ...(flag in COMMON_FLAGS && { short: flag[0] }),
    },
  ]);
  try {
    const { values, positionals } = parseArgs({
      args: withNegativesJoined(args, flags),
      options: Object.fromEntries(options),
      allowPositionals: true,
    });
    const camel = (flag: string): string => flag.replace(/-(.)/g, (_, letter) => letter.toUpperCase());
    const given = Object.entries(values).map(([flag, value]) => [camel(flag), value]);
    return { given: Object.fromEntries(given), operands: positionals };
  } catch (error) {
    throw new UsageError(messageOf(error).split('\n')[0]);
  }
}

function checkOperands(name: string, operands: string[]): void {
  const { operand } = COMMANDS[name];
  if (operand && operands.length === 0) throw new UsageError(`${name} needs a ${operand}; see --help`);
  const extra = operands[operand ? 1 : 0];
  if (extra !== undefined) throw new UsageError(`Unexpected argument '${extra}'; see --help`);
}

async function main(args: string[]): Promise<number> {
  const name = args[0]?.startsWith('-') ? undefined : args.shift();
  if (name !== undefined && !Object.hasOwn(COMMANDS, name)) {
    throw new UsageError(
      `there is no command ${name}${didYouMean(name, Object.keys(COMMANDS)) || '; see --help'}`,
    );
  }
  const known = { ...(name && COMMANDS[name].flags), ...COMMON_FLAGS };
  const { given, operands } = parseFlags(args, known);
  const { help, version, ...flags } = given;
  if (name && !help && !version) {
    checkOperands(name, operands);
    return COMMANDS[name].run(flags, operands[0]);
  }
  console[help || version ? 'log' : 'error'](version ? VERSION : helpFor(name, known));
  return help || version ? 0 : 2;
}

main(process.argv.slice(2)).then(
  (code) => {
    process.exitCode = code;
  },
  (error) => {
    console.error(`otel-sketch: ${messageOf(error).split('\n').map(printable).join('\n')}`);
    process.exitCode = error instanceof UsageError ? 2 : 1;
  },
);
