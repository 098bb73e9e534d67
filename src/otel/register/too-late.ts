// Instruments that were created before there was a provider record nothing, and no API lists them.
import { readFileSync } from 'node:fs';
import { relative } from 'node:path';

const OURS = /otel-sketch[\\/](dist[\\/])?register/;

/** One line that says what was loaded before us and what to move, if anything was. */
export function loadedTooLate(hasProvider: boolean): string | undefined {
  let early: string | undefined;
  try {
    early = hasProvider ? 'a global MeterProvider is already set' : earlyInstruments();
  } catch {
    // A bundler has a module cache of its own, which tells nothing.
  }
  if (!early) return undefined;
  return `${early}, so only instruments that are created from now on are exported. ${cure()}`;
}

function earlyInstruments(): string | undefined {
  const modules = Object.values(require.cache ?? {}).flatMap((module) => module ?? []);
  // The first instrumentation that is constructed makes this one instance.
  const hasInstrumentation = modules.some(
    ({ id, exports }) =>
      /RequireInTheMiddleSingleton\.c?js$/.test(id) && exports.RequireInTheMiddleSingleton?._instance,
  );
  if (hasInstrumentation) return 'instrumentations are already running';
  const module = modules.find(
    ({ id, loaded, children }) =>
      loaded &&
      !id.includes('node_modules') &&
      children.some((child) => /@opentelemetry[\\/]api[\\/]/.test(child.id)) &&
      /^(?![ \t]).*\.getMeter\(/m.test(readFileSync(id, 'utf8')),
  );
  return module && `${relative('.', module.id)} has already asked for a meter`;
}

function cure(): string {
  const words = [...(process.env.NODE_OPTIONS ?? '').split(/\s+/), ...process.execArgv].flatMap((word) =>
    word.startsWith('-') ? word.split('=') : word,
  );
  const preloads = words.flatMap((flag, at) =>
    ['--require', '-r', '--import'].includes(flag)
      ? { isImport: flag === '--import', name: words[at + 1] ?? '' }
      : [],
  );
  const own = preloads.find(({ name }) => OURS.test(name));
  if (!own)
    return 'Load otel-sketch/register before whatever does that, as with `node --require otel-sketch/register`.';
  if (own.isImport && preloads.some(({ isImport }) => !isImport)) {
    return 'Node runs every --require before any --import: write `--require otel-sketch/register`, and put it first.';
  }
  return `Put \`${own.isImport ? '--import' : '--require'} otel-sketch/register\` before the other such flags, also those in NODE_OPTIONS.`;
}
