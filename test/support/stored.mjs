// Looks into the store of a server that has stopped, as docs/formats.md describes it.
import { join } from 'node:path';
import sqlite from 'node-sqlite3-wasm';
import { sharedStore } from './harness.mjs';

/** A metric's rows of one resolution, each with `replace(bytes)`. */
export async function withRows(t, data, name, resolution, use) {
  const url = await sharedStore.urlFor?.(t, data);
  return url ? withRedisRows(url, name, resolution, use) : withSqliteRows(data, name, resolution, use);
}

async function withSqliteRows(data, name, resolution, use) {
  const db = new sqlite.Database(join(data, 'otel-sketch.sqlite'));
  try {
    db.exec('PRAGMA locking_mode = EXCLUSIVE');
    const rows = db.all(
      'SELECT windows.rowid AS id, bytes FROM windows JOIN metrics ON metrics.id = metric WHERE name = ? AND resolution = ?',
      [JSON.stringify(name), resolution],
    );
    const replace = (id) => (bytes) => db.run('UPDATE windows SET bytes = ? WHERE rowid = ?', [bytes, id]);
    return await use(rows.map(({ id, bytes }) => ({ bytes, replace: replace(id) })));
  } finally {
    db.close();
  }
}

async function withRedisRows(url, name, resolution, use) {
  const { Redis } = await import('ioredis');
  const redis = new Redis(url);
  try {
    const rows = [];
    for (const key of await redis.keys(`*:rows:${resolution}:* ${name}`)) {
      for (const [field, bytes] of Object.entries(await redis.hgetallBuffer(key)))
        rows.push({ bytes, replace: (other) => redis.hset(key, field, Buffer.from(other)) });
    }
    return await use(rows);
  } finally {
    redis.disconnect();
  }
}
