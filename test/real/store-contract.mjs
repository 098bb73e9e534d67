// The contract of a store is the server's own tests. `npm test` runs them on SQLite, and these files on Redis.
import { sharedStore } from '../support/harness.mjs';
import { redisNode } from './redis.mjs';

export async function onRedis(...parts) {
  const byFolder = new Map();
  sharedStore.urlFor = async (t, folder = Symbol('memory')) => {
    if (!byFolder.has(folder)) byFolder.set(folder, await redisNode(t));
    return byFolder.get(folder).url;
  };
  for (const part of parts) await import(`../server/${part}.test.mjs`);
}
