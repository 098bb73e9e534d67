import { redisCluster } from './redis.mjs';
import { testUpgradeOf } from './upgrade-store.mjs';

testUpgradeOf('a Redis Cluster', async (t) => ['--store', (await redisCluster(t)).url]);
