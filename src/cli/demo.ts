import { messageOf } from '../util/text';
import { type Command, UsageError, untilSignal } from './command';
import { serveWith } from './serve';

const REPORT_MILLIS = 5000;

async function compare(url: string, name: string, service: string): Promise<string> {
  const p99s = async (by: string): Promise<number[]> => {
    const response = await fetch(
      `${url}/api/v1/query?${new URLSearchParams({ name, by, where: `service.name=${service}`, q: '0.99', from: '-5m' })}`,
    );
    const { series } = (await response.json()) as { series: { quantiles: Record<string, number> }[] };
    return series.map(({ quantiles }) => quantiles['0.99'] * 1000);
  };
  const [[merged], ofHosts] = await Promise.all([p99s(''), p99s('host.name')]);
  const average = ofHosts.reduce((sum, p99) => sum + p99) / ofHosts.length;
  return `true p99 ${merged.toFixed(0)} ms   average of the hosts' p99s ${average.toFixed(0)} ms (${(100 * (average / merged - 1)).toFixed(0)}%)`;
}

export const demoCommand: Command = {
  summary: 'Run the server with a simulated fleet, one host of which is slow',
  flags: {
    port: { value: 'N', help: 'The port (default: 4319; 0 takes a free one)' },
    seconds: { value: 'N', help: 'End after this long (default: at Ctrl-C)' },
  },
  async run({ port = '4319', seconds }) {
    if (seconds !== undefined && !(Number(seconds) >= 0 && Number(seconds) <= 86_400))
      throw new UsageError('--seconds must be 0 to 86400');
    // Made-up data must reach no real store or backend.
    for (const name of Object.keys(process.env))
      if (/^(OTEL_|SIGNALFX_|JWT_SECRET_KEY$|TLS_)/i.test(name)) delete process.env[name];
    const {
      DURATION,
      HOSTS,
      SLOW_HOST,
      SLOW_SERVICE,
      startHost,
    }: typeof import('./demo-fleet') = require('./demo-fleet');
    const signalled = untilSignal();
    const server = await serveWith({ port });
    // One at a time, so that no host's history waits behind all the others until its request times out.
    const stops: (() => Promise<void>)[] = [];
    for (const host of HOSTS) stops.push(await startHost(host, server.url));
    console.log(
      `${HOSTS.length} simulated hosts are running, and ${SLOW_HOST} of the ${SLOW_SERVICE} is slow. The dashboard is at`,
    );
    console.log(`\n  ${server.url}/\n`);

    const report = (): Promise<void> =>
      compare(server.url, DURATION.name, SLOW_SERVICE).then(console.log, (error) =>
        console.error(messageOf(error)),
      );
    await report();
    const timer = setInterval(report, REPORT_MILLIS);
    await Promise.race([
      signalled,
      new Promise((resolve) => seconds !== undefined && setTimeout(resolve, Number(seconds) * 1000).unref()),
    ]);
    clearInterval(timer);
    await Promise.all(stops.map((stop) => stop()));
    await server.close();
    return 0;
  },
};
