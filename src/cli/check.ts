import { randomUUID } from 'node:crypto';
import { localSource } from '../aggregate/batch';
import { configureDelivery, type Delivery } from '../config/delivery';
import { Courier } from '../delivery/courier';
import { createDispatcher } from '../delivery/dispatcher';
import { callSafely } from '../delivery/log';
import { distinctNames } from '../delivery/pipeline';
import { proxyFor } from '../delivery/proxy';
import type { Sink } from '../delivery/sink';
import { checkSpoolDir } from '../delivery/spool';
import { within } from '../delivery/time';
import { Settings, type Variables } from '../settings/settings';
import { DEDUPLICATES_HEADER } from '../sinks/extension';
import { run, wait } from '../util/tasks';
import type { Command } from './command';

const PROBE_MILLIS = 2000;
const NOT_CHECKED =
  'This does not check that the application records anything. If no metrics appear, it may have no\n' +
  "instruments: the README's first steps add @opentelemetry/instrumentation-http.";

/** One line of the result. */
interface Finding {
  name: string;
  problem?: string;
  /** What a success means. */
  detail?: string;
}

function lineOf({ name, problem, detail }: Finding): string {
  if (problem) return `FAIL  ${name}: ${problem}`;
  return detail ? `ok    ${name}  ${detail}` : `ok    ${name}`;
}

/** Sends an empty batch the way that an exporter would. Resolves with the cause if that fails. */
async function trySink(sink: Sink, { resource }: Delivery): Promise<string | undefined> {
  let problem: string | undefined;
  const courier = new Courier(sink, ({ message }) => {
    problem = message;
  });
  const batch = { source: localSource({ ...resource, 'service.name': 'otel-sketch-check' }), aggregates: [] };
  // The courier's own timers do not hold the process.
  await within(
    run(courier.deliver({ id: randomUUID(), batch }, () => wait(true))),
    2 ** 31 - 1,
    () => false,
    true,
  );
  callSafely(() => sink.close?.());
  return problem;
}

/** Our server puts a header of its own on every reply, so this needs no route and no credential. */
async function isOurServer(url: URL): Promise<boolean> {
  const dispatcher = createDispatcher({ url: url.href, connect: {}, proxy: proxyFor(url) });
  const answered = new Promise<boolean>((resolve) => {
    dispatcher.dispatch(
      { origin: url.origin, path: url.pathname, method: 'HEAD' },
      {
        onRequestStart: () => {},
        onResponseStart: (_, __, headers) => resolve(DEDUPLICATES_HEADER in headers),
        onResponseError: () => resolve(false),
      },
    );
  });
  const isOurs = await within(answered, PROBE_MILLIS, () => false, true);
  await dispatcher.destroy();
  return isOurs;
}

async function checkSink(name: string, sink: Sink, delivery: Delivery): Promise<Finding> {
  const problem = await trySink(sink, delivery);
  const { destination } = sink;
  if (problem || !destination) return { name, problem };
  // StatsD and Graphite never answer, so nothing is known of who is there.
  if (!/^https?:/.test(destination)) return { name, detail: `sends to ${destination}` };
  const url = new URL(destination);
  // statsum is the default, so its user may never have heard that name.
  const server = sink.name === 'statsum' && (await isOurServer(url)) ? 'otel-sketch serve' : 'a server';
  return { name, detail: `reached ${server} at ${url.host} (${sink.name} protocol)` };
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
    const findings: Finding[] = [
      ...[...new Set(settings.warnings)].map((problem) => ({ name: 'settings', problem })),
      ...(await Promise.all(sinks.map((sink, at) => checkSink(names[at], sink, delivery)))),
    ];
    if (spoolDir) findings.push({ name: 'spool', problem: await checkSpoolDir(spoolDir) });
    if (sinks.length === 0) {
      const problem = isDisabled ? 'OTEL_SDK_DISABLED turns everything off' : 'none is on';
      findings.push({ name: 'sinks', problem });
    }
    for (const finding of findings) console.log(lineOf(finding));
    if (findings.some(({ problem }) => problem)) return 1;
    console.log(`\n${NOT_CHECKED}`);
    return 0;
  },
};
