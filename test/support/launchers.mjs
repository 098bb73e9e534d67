// Ways to start an app. A launcher's `launch` runs app.cjs in `cwd`, and returns `stop(signal, pid)` and `ended`,
// which resolves with `stderr` and with how it ended. Its `project` is where the packages are.
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { APPS } from '../../scripts/install-apps.mjs';
import { run, scratch, setEnvironment, start, until } from './harness.mjs';

const project = join(APPS, 'launchers');
export const bin = (name) => join(project, 'node_modules/.bin', name);

const preload = (isPreloaded, flag = '--import') => (isPreloaded ? [flag, 'otel-sketch/register'] : []);

/** Runs a command, and sends the signal to it. */
export function startCommand(t, args, options) {
  const { child, ended } = start(t, args, options);
  return {
    stop: (signal) => child.kill(signal),
    ended: ended.then(({ code, signal, stderr }) => ({ code, signal, stderr })),
  };
}

export const node = {
  project,
  launch: (t, { cwd, env, isPreloaded }) =>
    startCommand(t, [...preload(isPreloaded), 'app.cjs'], { cwd, env }),
};

/** NODE_OPTIONS loads us into npm too. */
export const npmStart = {
  project,
  launch(t, { cwd, env, isPreloaded }) {
    // Without `exec`, some shells stay between npm and the app, and pass no signal on.
    writeFileSync(join(cwd, 'package.json'), JSON.stringify({ scripts: { start: 'exec node app.cjs' } }));
    const NODE_OPTIONS = preload(isPreloaded, '--require').join(' ');
    return startCommand(t, ['start', '--no-update-notifier'], {
      cwd,
      env: { ...env, NODE_OPTIONS },
      command: 'npm',
    });
  },
};

export const tsx = {
  project,
  // tsx kills an app that has not confirmed a signal in 30 ms, which on a busy machine happens without us too.
  isRacy: true,
  launch(t, { cwd, env, isPreloaded }) {
    writeFileSync(join(cwd, 'main.ts'), `const app: string = './app.cjs'; require(app);`);
    return startCommand(t, [bin('tsx'), ...preload(isPreloaded), 'main.ts'], { cwd, env });
  },
};

/** The primary has us too, and prints how its worker ended. */
const PRIMARY = `
  const cluster = require('node:cluster');
  cluster.setupPrimary({ exec: 'app.cjs' });
  const worker = cluster.fork().on('exit', (code, signal) => console.log(JSON.stringify({ code, signal })));
  if (process.env.ENDING === 'natural') worker.on('online', () => worker.disconnect());`;

export const cluster = {
  project,
  launch(t, { cwd, env, isPreloaded }) {
    writeFileSync(join(cwd, 'primary.cjs'), PRIMARY);
    const ended = run(t, [...preload(isPreloaded, '--require'), 'primary.cjs'], { cwd, env });
    return {
      stop: (signal, pid) => process.kill(pid, signal),
      ended: ended.then(({ code, stdout, stderr }) => ({ primary: code, ...JSON.parse(stdout), stderr })),
    };
  },
};

/** nodemon begins the next life without waiting for the last, so this also waits until the pipes close. */
function watched({ child, ended }, noted, restart) {
  const restarted = noted('restarted').then(() => child.kill());
  return { stop: restart, ended: restarted.then(() => ended).then(({ stderr }) => ({ stderr })) };
}

/** It restarts by SIGUSR2. */
export const nodemon = {
  project,
  launch(t, { cwd, env, isPreloaded, noted }) {
    const args = [bin('nodemon'), '--no-update-notifier', ...preload(isPreloaded, '--require'), 'app.cjs'];
    const watcher = start(t, args, { cwd, env });
    return watched(watcher, noted, () => watcher.child.stdin.write('rs\n'));
  },
};

/** It restarts by SIGTERM. */
export const nodeWatch = {
  project,
  launch(t, { cwd, env, isPreloaded, noted }) {
    const watcher = start(t, ['--watch', ...preload(isPreloaded), 'app.cjs'], { cwd, env });
    return watched(watcher, noted, () => appendFileSync(join(cwd, 'app.cjs'), '\n'));
  },
};

/** Starts a pm2 daemon of this test's own. Returns a launcher for a mode. `pm2 delete` stops an app by SIGINT. */
export async function startPm2(t) {
  let pm2;
  // Before its home is removed.
  t.after(async () => {
    pm2?.disconnect();
    await run(t, [bin('pm2'), 'kill']);
  });
  const home = scratch(t);
  setEnvironment(t, { PM2_HOME: home, PM2_DISCRETE_MODE: 'true', PM2_DISABLE_VERSION_CHECK: 'true' });
  // With this file, pm2 does not look for a newer version at its first start.
  writeFileSync(join(home, 'touch'), '');
  await run(t, [bin('pm2'), 'ping']);
  // What the command does, without the time that it takes to start.
  pm2 = createRequire(join(project, 'package.json'))('pm2');
  const ask = (method, ...args) => promisify(pm2[method]).call(pm2, ...args);
  await ask('connect');

  return (mode) => ({
    project,
    // There pm2 writes the app's output asynchronously, so what anyone prints on exit can be lost.
    dropsLastLines: mode === 'cluster',
    async launch(_, { cwd, env, isPreloaded }) {
      const name = env.METRIC;
      const errors = join(cwd, 'errors');
      const node_args = preload(isPreloaded, '--require');
      await ask('start', {
        name,
        cwd,
        env,
        node_args,
        script: 'app.cjs',
        exec_mode: mode,
        autorestart: false,
        error_file: errors,
      });
      const exited = new RegExp(`App \\[${name}:\\d+\\] exited with (.*)`);
      const ended = until(() => exited.exec(readFileSync(join(home, 'pm2.log'), 'utf8')));
      return {
        stop: () => ask('delete', name),
        ended: ended.then(([, how]) => ({ how, stderr: readFileSync(errors, 'utf8') })),
      };
    },
  });
}
