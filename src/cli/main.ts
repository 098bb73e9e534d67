#!/usr/bin/env node
import { parseArgs } from 'node:util';
import { didYouMean } from '../config/settings';
import { VERSION } from '../delivery/http';
import { messageOf } from '../util/text';
import { checkCommand } from './check';
import { type Command, type Flag, UsageError } from './command';
import { demoCommand } from './demo';
import { serveCommand } from './serve';
import { tokenCommand } from './token';

const COMMANDS: Record<string, Command> = {
  serve: serveCommand,
  demo: demoCommand,
  check: checkCommand,
  token: tokenCommand,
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
        `Usage: otel-sketch ${name} [options]`,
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

function parseFlags(
  args: string[],
  flags: Record<string, Flag>,
): Record<string, string | boolean | undefined> {
  const unknown = args
    .map((arg) => /^--([^=]+)/.exec(arg)?.[1])
    .find((flag) => flag && !Object.hasOwn(flags, flag));
  if (unknown)
    throw new UsageError(
      `there is no option --${unknown}${didYouMean(unknown, Object.keys(flags)) || '; see --help'}`,
    );
  const options = Object.entries(flags).map(([flag, { value }]) => [
    flag,
    { type: value ? 'string' : 'boolean', ...(flag in COMMON_FLAGS && { short: flag[0] }) },
  ]);
  try {
    const { values } = parseArgs({ args, options: Object.fromEntries(options) });
    const camel = (flag: string): string => flag.replace(/-(.)/g, (_, letter) => letter.toUpperCase());
    return Object.fromEntries(
      Object.entries(values).map(([flag, value]) => [camel(flag), value as string | boolean]),
    );
  } catch (error) {
    throw new UsageError(messageOf(error).split('\n')[0]);
  }
}

async function main(args: string[]): Promise<number> {
  const name = args[0]?.startsWith('-') ? undefined : args.shift();
  if (name !== undefined && !Object.hasOwn(COMMANDS, name)) {
    throw new UsageError(
      `there is no command ${name}${didYouMean(name, Object.keys(COMMANDS)) || '; see --help'}`,
    );
  }
  const known = { ...(name && COMMANDS[name].flags), ...COMMON_FLAGS };
  const { help, version, ...flags } = parseFlags(args, known);
  if (name && !help && !version) return COMMANDS[name].run(flags);
  console[help || version ? 'log' : 'error'](version ? VERSION : helpFor(name, known));
  return help || version ? 0 : 2;
}

main(process.argv.slice(2)).then(
  (code) => {
    process.exitCode = code;
  },
  (error) => {
    console.error(`otel-sketch: ${messageOf(error)}`);
    process.exitCode = error instanceof UsageError ? 2 : 1;
  },
);
