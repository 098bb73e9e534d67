import { test } from 'node:test';
import { simulate } from './simulate.mjs';

test('200 simulated fleets agree with a model that keeps every raw value', async () => {
  for (let seed = 1; seed <= 200; seed++) await simulate(seed);
});
