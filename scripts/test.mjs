// Runs the tests in the given folders or files of test/, or in all that need no service. Node 20 has no test globs.
import { spawnSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';

const named = process.argv.slice(2);
const folders = named.length > 0 ? named : readdirSync('test').filter((folder) => folder !== 'real');
const files = folders.flatMap((folder) =>
  folder.endsWith('.mjs')
    ? join('test', folder)
    : readdirSync(join('test', folder))
        .filter((file) => file.endsWith('.test.mjs'))
        .map((file) => join('test', folder, file)),
);
// Most tests wait more than they work. Those against real peers compare times, and need more room.
const concurrency = folders.includes('real') ? 2 : 3;
// Node 20 applies the timeout to each file as a whole, and some files run the server's tests again on Redis.
const flags = [
  '--test',
  '--test-reporter=spec',
  `--test-concurrency=${concurrency}`,
  '--test-timeout=1200000',
];
process.exit(spawnSync(process.execPath, [...flags, ...files], { stdio: 'inherit' }).status ?? 1);
