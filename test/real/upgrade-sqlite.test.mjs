import { scratch } from '../support/harness.mjs';
import { testUpgradeOf } from './upgrade-store.mjs';

testUpgradeOf('a SQLite folder', async (t) => ['--data', scratch(t)]);
