import { onRedis } from './store-contract.mjs';

await onRedis('query', 'selecting', 'scrape', 'fleet-scrape');
