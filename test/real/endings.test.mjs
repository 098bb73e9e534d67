// An application ends as it would without us, and its last values arrive.
import assert from 'node:assert/strict';
import { constants } from 'node:os';
import { test } from 'node:test';
import { backends, compareEnding, titleOf } from '../support/endings.mjs';
import { node } from '../support/launchers.mjs';

const CELLS = ['register', 'reader'].flatMap((way) =>
  ['up', 'refusing', 'hanging'].map((state) => [way, state]),
);

const exits = (code, ...calls) => ({
  exit: { code, signal: null },
  calls: [['ready'], ...calls, ['exit', code]],
});
const diesOf = (signal, ...calls) => ({ exit: { code: null, signal }, calls: [['ready'], ...calls] });

function endingsBy(signal) {
  const number = constants.signals[signal];
  const heard = ['heard', signal, number];
  const heardBySignalExit = ['heard', null, signal];
  return [
    { name: 'no listener', expected: diesOf(signal) },
    { name: 'a listener before us', expected: exits(128 + number, heard) },
    { name: 'a listener after us', expected: exits(128 + number, heard) },
    { name: 'a listener that lets the loop run dry', expected: exits(0, heard, ['beforeExit', 0]) },
    { name: 'a drain', expected: exits(0, heard) },
    { name: 'a listener that raises it again', expected: diesOf(signal, heard) },
    { name: 'signal-exit 3', expected: diesOf(signal, heardBySignalExit) },
    { name: 'signal-exit 4', expected: diesOf(signal, heardBySignalExit) },
    { name: 'signal-exit 4 before us', expected: diesOf(signal, heardBySignalExit) },
  ].map((ending) => ({ ...ending, signal }));
}

/** `expected` is what Node does without us. */
const ENDINGS = [
  { name: 'natural', expected: exits(0, ['beforeExit', 0]) },
  { name: 'process.exit', expected: exits(7) },
  { name: 'process.exit during a flush', expected: exits(7) },
  { name: 'exception', expected: exits(1) },
  { name: 'rejection', expected: exits(1) },
  ...endingsBy('SIGTERM'),
  ...endingsBy('SIGINT'),
  { name: 'no listener', signal: 'SIGHUP', expected: diesOf('SIGHUP') },
];

for (const ending of ENDINGS) {
  test(titleOf(ending), async (t) => {
    assert.deepEqual(await compareEnding(t, await backends(t), node, ending, CELLS), ending.expected);
  });
}
