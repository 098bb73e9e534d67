// The main thread's side of the worker that sends while the event loop is blocked.

import { existsSync } from 'node:fs';
import {
  isMainThread,
  MessageChannel,
  type MessagePort,
  receiveMessageOnPort,
  Worker,
} from 'node:worker_threads';
import type { Outside } from '../../util/loop';
import { Deferred } from '../../util/tasks';
import type { Errand, HttpAnswer, News, Trip } from '../wire/errand';

class Messenger implements Outside {
  private thread: { worker: Worker; port: MessagePort } | undefined;
  private readonly underWay = new Map<number, { trip: Trip; answer: Deferred<HttpAnswer | undefined> }>();
  /** The worker sets it to 1 with each message. */
  private readonly bell = new Int32Array(new SharedArrayBuffer(4));
  private lastId = 0;

  send(errand: Errand, trip: Trip): Promise<HttpAnswer | undefined> {
    this.thread ??= this.start();
    const id = ++this.lastId;
    const answer = new Deferred<HttpAnswer | undefined>();
    this.underWay.set(id, { trip, answer });
    trip.signal.addEventListener('abort', () => answer.reject(trip.signal.reason));
    this.thread.port.postMessage({ id, errand });
    return answer.promise;
  }

  sleep(millis: number): void {
    Atomics.wait(this.bell, 0, 0, millis);
    Atomics.store(this.bell, 0, 0);
    this.receive();
  }

  abandon(): void {
    void this.thread?.worker.terminate();
    this.receive();
    this.thread?.port.close();
    this.thread = undefined;
    for (const { answer } of this.underWay.values())
      answer.reject(new Error('no answer before the process ended'));
    this.underWay.clear();
  }

  private receive(): void {
    const next = (): News | undefined => this.thread && receiveMessageOnPort(this.thread.port)?.message;
    for (let news = next(); news; news = next()) {
      const waiting = this.underWay.get(news.id);
      if ('sent' in news) {
        waiting?.trip.onSent(news.sent);
        continue;
      }
      this.underWay.delete(news.id);
      if ('answer' in news) waiting?.answer.resolve(news.answer);
      else waiting?.answer.reject(Object.assign(new Error(), news.error));
    }
  }

  /** From a text, since a bundle has no file to start from, and without the application's preloads. */
  private start(): { worker: Worker; port: MessagePort } {
    // A worker cannot start in a folder that is gone, as that of an old release may be.
    if (isMainThread && !existsSync(workingFolder())) process.chdir('/');
    const { port1, port2 } = new MessageChannel();
    const { NODE_OPTIONS: _, ...env } = process.env;
    const worker = new Worker(require('../wire/worker.json'), {
      eval: true,
      execArgv: [],
      env,
      workerData: { port: port2, bell: this.bell },
      transferList: [port2],
    });
    worker.on('error', () => {}).unref();
    return { worker, port: port1 };
  }
}

function workingFolder(): string {
  try {
    return process.cwd();
  } catch {
    return '';
  }
}

export const messenger = new Messenger();
