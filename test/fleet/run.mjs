// npm run test:fleet -- [how many seeds] [the first]. It tells the first failure's story, and lists the others.
import { simulate } from './simulate.mjs';

const [count = 200, first = 1] = process.argv.slice(2).map(Number);
if (![count, first].every((number) => Number.isInteger(number) && number > 0)) {
  console.error('usage: npm run test:fleet -- [how many seeds] [the first seed]');
  process.exit(2);
}

let failures = 0;
for (let done = 1; done <= count; done++) {
  await simulate(first + done - 1).catch(({ message }) =>
    console.log(failures++ === 0 ? message : message.split('\n')[0]),
  );
  if (done % 500 !== 0 && done < count) continue;
  const { user, system } = process.cpuUsage();
  console.log(`${done} seeds, ${failures} failed, ${Math.round((user + system) / 1e6)} s of CPU`);
}
process.exit(failures > 0 ? 1 : 0);
