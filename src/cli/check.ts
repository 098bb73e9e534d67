import { randomUUID } from 'node:crypto';
import { localSource } from '../aggregate/batch';
import { configureDelivery, type Delivery } from '../config/delivery';
import { Settings, type Variables } from '../config/settings';
import { Courier } from '../delivery/courier';
import { callSafely } from '../delivery/log';
import { distinctNames } from '../delivery/pipeline';
import type { Sink } from '../delivery/sink';
import { checkSpoolDir } from '../delivery/spool';
import { within } from '../delivery/time';
import type { Command } from './command';

/** Sends an empty batch the way that an exporter would. Resolves with the cause if that fails. */
async function trySink(sink: Sink, { resource }: Delivery): Promise<string | undefined> {
  let problem: string | undefined;
  const courier = new Courier(sink, ({ message }) => {
    problem = message;
  });
  const batch = { source: localSource({ ...resource, 'service.name': 'otel-sketch-check' }), aggregates: [] };
  // The courier's own timers do not hold the process.
  await within(
    courier.deliver({ id: randomUUID(), batch }, async () => true),
    2 ** 31 - 1,
    () => false,
    true,
  );
  callSafely(() => sink.close?.());
  return problem;
}

/** A 2012 DaTtSs server wipes a process whose uptime goes down, so the trial must not take the application's name. */
function withoutProcessName(variables: Variables): Settings {
  return new Settings(new Map([...variables].filter(([name]) => !/^OTEL_.*_PROCESS$/.test(name))));
}

export const checkCommand: Command = {
  summary: 'Show the settings in force, and try each sink',
  flags: {},
  notes:
    "Run it with the application's environment. It sends no metrics. Settings made in code are not seen.",
  async run() {
    const delivery = configureDelivery('check', {});
    const { settings, spoolDir, isDisabled } = delivery;
    const { sinks } = configureDelivery('check', {}, withoutProcessName(settings.variables));
    const rows = settings.inForce.map(({ owner, name, shown, origin }) => [
      `${owner}.${name}`,
      shown,
      origin,
    ]);
    const widths = [0, 1].map((column) => Math.min(48, Math.max(...rows.map((row) => row[column].length))));
    for (const [name, shown, origin] of rows)
      console.log(`${name.padEnd(widths[0])}  ${shown.padEnd(widths[1])}  (${origin})`);
    console.log();

    const names = distinctNames(sinks);
    const results: [string, string | undefined][] = [
      ...[...new Set(settings.warnings)].map((warning): [string, string] => ['settings', warning]),
      ...(await Promise.all(
        sinks.map(
          async (sink, at): Promise<[string, string | undefined]> => [
            names[at],
            await trySink(sink, delivery),
          ],
        ),
      )),
    ];
    if (spoolDir) results.push(['spool', await checkSpoolDir(spoolDir)]);
    if (sinks.length === 0)
      results.push(['sinks', isDisabled ? 'OTEL_SDK_DISABLED turns everything off' : 'none is on']);
    for (const [name, problem] of results)
      console.log(problem ? `FAIL  ${name}: ${problem}` : `ok    ${name}`);
    return results.some(([, problem]) => problem) ? 1 : 0;
  },
};
