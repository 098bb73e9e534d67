// A copy of the API registers only where the shared object has exactly its own version, and does not say which
// that is. So the version is read from the file that is registering.
import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const KEY_IN_SOURCE = 'opentelemetry.js.api.';
/** The SDK's packages are bundled beside the API, and their 1.x versions go much higher. */
const VERSION_IN_SOURCE = /["'`](1\.1?\d\.\d)["'`]/g;

/** The version of the API whose code has called `callee`. Undefined if that cannot be found out. */
export function versionOfCaller(callee: (...parameters: never[]) => unknown): string | undefined {
  try {
    const file = callerOf(callee);
    return versionOfPackage(file) ?? versionInBundle(readFileSync(file, 'latin1'));
  } catch {
    return undefined;
  }
}

function callerOf(callee: (...parameters: never[]) => unknown): string {
  const { prepareStackTrace, stackTraceLimit } = Error;
  try {
    Error.prepareStackTrace = (_, sites) => sites;
    Error.stackTraceLimit = 1;
    const holder: { stack?: NodeJS.CallSite[] } = {};
    Error.captureStackTrace(holder, callee);
    const name = holder.stack?.[0].getFileName() ?? '';
    return name.startsWith('file:') ? fileURLToPath(name) : name;
  } finally {
    Error.prepareStackTrace = prepareStackTrace;
    Error.stackTraceLimit = stackTraceLimit;
  }
}

/** The file is `build/src/internal/global-utils.js`, or from 1.10 on `dist/internal/global-utils.cjs`. */
function versionOfPackage(file: string): string | undefined {
  for (const up of ['../../..', '../..']) {
    try {
      const { name, version } = JSON.parse(readFileSync(join(dirname(file), up, 'package.json'), 'utf8'));
      if (name === '@opentelemetry/api' && typeof version === 'string') return version;
    } catch {
      // There is no package at this level.
    }
  }
  return undefined;
}

/** A bundler keeps the modules of a package together, so it is the version that stands nearest to the key. */
function versionInBundle(source: string): string | undefined {
  // Our own code has the whole key, with its 1. The API adds that from its version.
  const keyAt = source.search(new RegExp(`${KEY_IN_SOURCE}(?!1)["'\`$]`));
  if (keyAt < 0) return undefined;
  const distance = ({ index }: RegExpExecArray): number => Math.abs(index - keyAt);
  return [...source.matchAll(VERSION_IN_SOURCE)].sort((a, b) => distance(a) - distance(b))[0]?.[1];
}
