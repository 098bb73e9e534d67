// Preloaded into a child process: moves its clock by the offset that the test keeps in a file.
const { readFileSync } = require('node:fs');

const realNow = Date.now;
let [offset, readAt] = [0, 0];
Date.now = () => {
  if (realNow() - readAt > 5)
    [offset, readAt] = [Number(readFileSync(process.env.TEST_CLOCK, 'utf8')), realNow()];
  return realNow() + offset;
};
