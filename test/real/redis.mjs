import { execFileSync } from 'node:child_process';
import { freePort, scratch, start, until } from '../support/harness.mjs';

export const cli = (port, ...words) =>
  execFileSync('redis-cli', ['-p', port, ...words], { encoding: 'utf8', stdio: 'pipe' }).trim();

/** Debian's redis-server, with the persistence that docs/storage.md asks for. */
export async function redisNode(t, more = []) {
  const [port, cwd] = [await freePort(), scratch(t)];
  const flags = [
    '--bind',
    '127.0.0.1',
    '--port',
    port,
    '--save',
    '',
    '--appendonly',
    'yes',
    '--appendfsync',
    'always',
    ...more,
  ];
  let running;
  const node = {
    port,
    url: `redis://127.0.0.1:${port}`,
    kill: () => running.child.kill('SIGKILL') && running.ended,
    start() {
      running = start(t, flags, { command: 'redis-server', cwd });
      return running.printed(/Ready to accept/);
    },
  };
  await node.start();
  return node;
}

export async function redisCluster(t) {
  const nodes = [];
  while (nodes.length < 3)
    nodes.push(await redisNode(t, ['--cluster-enabled', 'yes', '--cluster-port', await freePort()]));
  const addresses = nodes.map(({ port }) => `127.0.0.1:${port}`);
  execFileSync('redis-cli', ['--cluster', 'create', ...addresses, '--cluster-yes'], { stdio: 'pipe' });
  await until(() => nodes.every(({ port }) => cli(port, 'cluster', 'info').includes('cluster_state:ok')));
  return { nodes, url: `redis://${addresses}` };
}
