const { existsSync, readFileSync } = require('node:fs');

const SCHEDULED = '/proc/thread-self/schedstat';
/** On Linux, how long this thread has run, so that the turns of other processes do not count as our stalls. */
const threadMillis = existsSync(SCHEDULED)
  ? () => readFileSync(SCHEDULED, 'utf8').split(' ')[0] / 1e6
  : () => performance.now();

/** Gives a function that stops watching, and tells the longest that this thread ran without a turn of its event loop. */
exports.watchStalls = () => {
  let [last, longest] = [threadMillis(), 0];
  const timer = setInterval(() => {
    const now = threadMillis();
    [last, longest] = [now, Math.max(longest, now - last)];
  }, 1).unref();
  return () => {
    clearInterval(timer);
    return longest;
  };
};
