// Fails when the public API differs from its reports in scripts/api/. With --update, it writes them instead.
import { mkdirSync, readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';

const { exports: entries } = JSON.parse(readFileSync('package.json', 'utf8'));
mkdirSync('scripts/api', { recursive: true });

for (const [entry, { types }] of Object.entries(entries).filter(
  ([name]) => !/package\.json|register/.test(name),
)) {
  const config = ExtractorConfig.prepare({
    packageJsonFullPath: resolve('package.json'),
    configObject: {
      projectFolder: resolve('.'),
      mainEntryPointFilePath: types,
      newlineKind: 'lf',
      compiler: {
        overrideTsconfig: {
          compilerOptions: { module: 'node16', target: 'es2023', types: ['node'] },
          files: [types],
        },
      },
      apiReport: {
        enabled: true,
        includeForgottenExports: true,
        reportFileName: entry === '.' ? 'otel-sketch' : entry.slice(2),
        reportFolder: 'scripts/api',
        reportTempFolder: '.cache/api',
      },
    },
  });
  const { succeeded } = Extractor.invoke(config, {
    localBuild: process.argv.includes('--update'),
    messageCallback: (message) => {
      message.handled = message.logLevel === 'info';
    },
  });
  if (!succeeded) process.exitCode = 1;
}
if (process.exitCode)
  console.error('If the change is meant, and breaks no released name: node scripts/check-api.mjs --update');
