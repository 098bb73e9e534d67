// Installs the package as a new user would, for test/real/new-user.test.mjs: from the tarball and from a git URL.
// The folders are outside the repository, so that nothing is found in its node_modules by luck.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';

export const APPS = join(tmpdir(), 'otel-sketch-apps');

const NOT_SOURCE = ['.git', '.cache', 'dist', 'node_modules'];

const exec = (cwd, command, ...args) =>
  execFileSync(command, args, { cwd, encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] });

function install(name, packages, flags = []) {
  const app = join(APPS, name);
  mkdirSync(app);
  writeFileSync(join(app, 'package.json'), '{}');
  exec(app, 'npm', 'install', '--prefer-offline', '--loglevel=error', ...flags, ...packages);
}

if (import.meta.filename === process.argv[1]) {
  rmSync(APPS, { recursive: true, force: true });
  const repo = join(APPS, 'repo');
  cpSync('.', repo, { recursive: true, filter: (path) => !NOT_SOURCE.includes(basename(path)) });
  exec(repo, 'git', 'init', '--quiet');
  exec(repo, 'git', 'add', '.');
  exec(
    repo,
    'git',
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.com',
    'commit',
    '--quiet',
    '-m',
    'copy',
  );
  const tarball = join(APPS, exec('.', 'npm', 'pack', '--silent', '--pack-destination', APPS).trim());

  const { devDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
  const basics = [
    '@opentelemetry/api',
    '@opentelemetry/sdk-metrics',
    '@opentelemetry/resources',
    '@types/node',
  ].map((name) => `${name}@${devDependencies[name]}`);
  const stack = [
    '@opentelemetry/sdk-node@0.223',
    '@opentelemetry/auto-instrumentations-node@0.81',
    'express@5',
    'esbuild@0.28',
    'jest@30',
  ];
  install('git', [`git+file://${repo}`, ...basics]);
  install('tarball', [tarball]);
  install('stack', [tarball, ...basics, ...stack], ['--ignore-scripts']);
  install(
    'old-sdk',
    [tarball, '@opentelemetry/api@1.7', '@opentelemetry/sdk-metrics@1.18'],
    ['--legacy-peer-deps'],
  );
}
