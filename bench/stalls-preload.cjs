// For a server: each SIGUSR2 prints the longest stall since the one before.
const { watchStalls } = require('./stalls.cjs');

let stop;
let signals = 0;
process.on('SIGUSR2', () => {
  console.log(`stall ${++signals}: ${stop?.() ?? 0} ms`);
  stop = watchStalls();
});
