import { createRequire } from 'node:module';

/** Loads a package of test/real/peers. One that is missing fails the test, and is never skipped. */
export const peer = createRequire(new URL('peers/', import.meta.url));
