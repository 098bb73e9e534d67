import { onRedis } from './store-contract.mjs';

await onRedis('ingest', 'limits', 'extremes');
