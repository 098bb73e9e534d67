// Preloaded into the servers of the soak, after test/support/clock.cjs has taken over their `Date.now`.
const { Nap } = require('../dist/delivery/time.js');

// Time passes, and does not jump: a server would distrust a clock that runs ahead of the monotonic one.
const began = Date.now() - performance.now();
performance.now = () => Date.now() - began;

// Pauses between passes are timers, which know nothing of the simulated time.
const { take } = Nap.prototype;
Nap.prototype.take = function (millis) {
  return take.call(this, Math.min(millis, 1000));
};

process.on('SIGUSR2', () => {
  globalThis.gc();
  setTimeout(() => {
    globalThis.gc();
    const { heapUsed, arrayBuffers, rss } = process.memoryUsage();
    console.log(`memory ${heapUsed + arrayBuffers} ${rss}`);
  }, 50);
});
