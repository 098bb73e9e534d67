// The worker thread that sends while the main thread waits at exit. The build packs it into one text.
import { type MessagePort, workerData } from 'node:worker_threads';
import type { Errand, HttpAnswer, News, Trip } from './errand';

const { port, bell } = workerData as { port: MessagePort; bell: Int32Array };

function tell(news: News): void {
  port.postMessage(news);
  Atomics.store(bell, 0, 1);
  Atomics.notify(bell, 0);
}

/** Each protocol is loaded when it is needed, since the process is waiting. */
function carryOut(errand: Errand, trip: Trip): Promise<HttpAnswer | undefined> {
  if (errand.kind === 'tcp') return require('./tcp').sendLines(errand, trip);
  if (errand.kind === 'udp') return require('./udp').sendDatagrams(errand, trip);
  return require('./plain-http').sendRequest(errand, trip);
}

port.on('message', async ({ id, errand }: { id: number; errand: Errand }) => {
  // The main thread keeps the time, and ends this thread when it is up.
  const trip = { signal: new AbortController().signal, onSent: (sent: number) => tell({ id, sent }) };
  try {
    tell({ id, answer: await carryOut(errand, trip) });
  } catch (error) {
    const { name, code, message } = error as NodeJS.ErrnoException;
    tell({ id, error: { name, code, message } });
  }
});
