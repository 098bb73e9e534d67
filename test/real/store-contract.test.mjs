// The contract of a store is the server's own tests. `npm test` runs them on SQLite, and this on Redis.
import { sharedStore } from '../support/harness.mjs';
import { redisNode } from './redis.mjs';

const byFolder = new Map();
sharedStore.urlFor = async (t, folder = Symbol('memory')) => {
  if (!byFolder.has(folder)) byFolder.set(folder, await redisNode(t));
  return byFolder.get(folder).url;
};

for (const part of ['ingest', 'limits', 'extremes', 'query', 'forward'])
  await import(`../server/${part}.test.mjs`);
for (const part of ['keeps-going', 'delete', 'operating']) await import(`../server/${part}.test.mjs`);
for (const part of ['selecting', 'scrape', 'fleet-scrape']) await import(`../server/${part}.test.mjs`);
