// Node takes longer to find and open a small module than to run it, and a reader starts with over a hundred. So the
// build joins those into dist/core.js. Each still runs only when it is first required.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { posix } from 'node:path';

const CORE =
  /^(util|sketch|aggregate|recording|encoding|settings|config|delivery|otel|sinks\/(statsum|extension))\b/;
/** These are large, and few processes need them. */
const APART =
  /^(delivery\/(spool|disk|owner|ending\/messenger|wire\/(worker|plain-http|udp))|encoding\/otlp)/;
/** Those on lines of their own. They are a quarter of what V8 would read and keep. */
const COMMENTS = /^ *(\/\/.*|\/\*\*([^*]|\*(?!\/))*\*\/)\n/gm;
const LOADER = `
const loaded = new Map();
function core(name) {
  if (loaded.has(name)) return loaded.get(name);
  const exports = {};
  loaded.set(name, exports);
  try {
    modules[name](exports);
  } catch (error) {
    loaded.delete(name);
    throw error;
  }
  return exports;
}
module.exports = core;
`;

/** Only tests and benchmarks reach a packed module by its own file. The last line names its exports for `import`. */
function stubOf(name) {
  const code = readFileSync(`dist/${name}.js`, 'utf8');
  const exported = new Set(Array.from(code.matchAll(/\bexports\.(\w+) = /g), ([, each]) => each));
  const core = posix.relative(posix.dirname(name), 'core');
  return `module.exports = require('./${core}')('${name}');\n0 && (module.exports = { ${[...exported]} });\n`;
}

export function packCore() {
  const names = readdirSync('dist', { recursive: true })
    .filter((file) => file.endsWith('.js'))
    .map((file) => file.replaceAll('\\', '/').slice(0, -'.js'.length));
  const packed = new Set(names.filter((name) => CORE.test(name) && !APART.test(name)));

  /** A module's code as it must be in the file `home`. Each `require` stays a plain one, which bundlers can follow. */
  function relinked(name, home) {
    const pathTo = (target) => `./${posix.relative(posix.dirname(home), target)}`;
    return readFileSync(`dist/${name}.js`, 'utf8').replace(/require\(["'](\.[^"']*)["']\)/g, (_, path) => {
      const target = posix.join(posix.dirname(name), path);
      if (!packed.has(target)) return `require('${pathTo(target)}')`;
      return home === 'core' ? `core('${target}')` : `require('${pathTo('core')}')('${target}')`;
    });
  }

  const modules = [...packed].map(
    (name) => `'${name}': function (exports) {\n${relinked(name, 'core').replace(COMMENTS, '')}},\n`,
  );
  writeFileSync('dist/core.js', `'use strict';\nconst modules = {\n${modules.join('')}};\n${LOADER}`);
  for (const name of names)
    writeFileSync(`dist/${name}.js`, packed.has(name) ? stubOf(name) : relinked(name, name));
}
