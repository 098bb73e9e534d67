import { backUp } from '../server/store/sqlite-backup';
import { readVariables } from '../settings/settings';
import { type Command, UsageError } from './command';

const FOR_REDIS = "a Redis store is backed up with Redis's own tools, such as BGSAVE on every node";
const FOR_MEMORY =
  "--data must be the server's data folder; a server that was started without one keeps its data in memory, which cannot be backed up";

export const backupCommand: Command = {
  summary: "Copy a server's SQLite store, also while it runs",
  flags: {
    data: { value: 'DIR', help: "The server's data folder" },
    to: { value: 'DIR', help: 'The folder for the copy, which must not hold a store yet' },
    store: { value: 'URL', help: "Not supported: back Redis up with Redis's own tools" },
  },
  notes: 'The copy is a data folder. To restore it, start a server with --data on it, or on a copy of it.',
  async run({ data, to, store }) {
    const isRedis = data ? /^rediss?:/i.test(String(data)) : readVariables().has('OTEL_SKETCH_STORE');
    if (store || isRedis) throw new UsageError(FOR_REDIS);
    if (!data) throw new UsageError(FOR_MEMORY);
    if (!to) throw new UsageError('--to must be the folder for the copy');
    const bytes = await backUp(String(data), String(to));
    console.log(`copied ${data} to ${to} (${(bytes / 1e6).toFixed(1)} MB)`);
    return 0;
  },
};
