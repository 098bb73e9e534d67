import { onRedis } from './store-contract.mjs';

await onRedis('forward', 'keeps-going', 'delete', 'operating');
