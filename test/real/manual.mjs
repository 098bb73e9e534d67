// Runs the text of the README and the docs as a reader would: saves its files, and types its commands.
import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { APPS } from '../../scripts/install-apps.mjs';
import { call, ROOT, start, until } from '../support/harness.mjs';

const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const TARBALL = `otel-sketch-${version}.tgz`;

export const DURATION = 'http.server.request.duration';

/** The code under one heading. A file is a block whose first line is a comment with its name. */
export function section(page, heading) {
  const parts = readFileSync(join(ROOT, page), 'utf8').split(/^## /m);
  const text = parts.find((part) => part.startsWith(`${heading}\n`));
  assert.ok(text, `${page} has no section "${heading}"`);
  const files = Array.from(text.matchAll(/```js\n(\/\/ (\S+)\n.*?)```/gs), ([, code, name]) => [name, code]);
  const commands = Array.from(text.matchAll(/```sh\n(.*?)\n```/gs), ([, lines]) => lines.split('\n')).flat();
  return {
    files: Object.fromEntries(files),
    commands: commands.map((line) => line.replace(`/path/to/${TARBALL}`, join(APPS, TARBALL))),
  };
}

export const firstSteps = section('README.md', 'First steps');
export const recipe = (heading) => section('docs/configuration.md', heading);

export function save(folder, files) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
}

/** Runs shell lines in a process group of their own. The last takes the shell's place, so its end is seen. */
export function type(t, lines, options) {
  const script = [...lines.slice(0, -1), `exec ${lines.at(-1).replace(/ &$/, '')}`].join('\n');
  // Before the hook of `start`, which waits for every process that holds the pipes.
  t.after(() => signalGroup('SIGKILL'));
  const started = start(t, ['sh', '-ec', script], { ...options, command: 'setsid' });
  /** As a terminal does at Ctrl-C. */
  function signalGroup(signal) {
    try {
      process.kill(-started.child.pid, signal);
    } catch (error) {
      if (error.code !== 'ESRCH') throw error;
    }
  }
  return { ...started, signalGroup };
}

export async function succeed(t, line, options) {
  const { code, stdout, stderr } = await type(t, [line], options).ended;
  assert.equal(code, 0, stdout + stderr);
}

const EXPRESS_ROUTES = `
  express().get('/users/:id', (_, response) => response.send('ok')).listen(process.env.APP_PORT, '127.0.0.1');`;

/** Apps with no OpenTelemetry in them. */
export const PLAIN_APPS = {
  commonjs: `const express = require('express'); ${EXPRESS_ROUTES}`,
  module: `import express from 'express'; ${EXPRESS_ROUTES}`,
};

/** Waits for an app, with HEAD requests, and then makes 20 GET requests. */
export async function twentyRequests(port, path = '/users/1') {
  const ask = (method) => call(`http://127.0.0.1:${port}${path}`, method, undefined, { connection: 'close' });
  await until(() => ask('HEAD').catch(() => false), 60_000);
  for (let made = 0; made < 20; made++) assert.equal((await ask('GET')).status, 200);
}

/** The latencies of GET requests that a server has, merged but for the attributes in `by`. */
export async function latencies({ query }, ...by) {
  const series = await query(DURATION, { by: ['http.request.method', ...by].join() });
  return series.filter(({ attributes }) => attributes['http.request.method'] === 'GET');
}

export const requestsIn = async (server) => (await latencies(server))[0]?.count ?? 0;
