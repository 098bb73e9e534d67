// `otel-sketch/statsum`: statsum's client, with sketches in place of raw values.

import type { Kind } from '../aggregate/aggregate';
import { configureDelivery, startPipeline } from '../config/delivery';
import { statsumSink } from '../config/sinks';
import { Failure } from '../delivery/failure';
import * as parse from '../settings/parsers';
import { checkOptions, type Fields, Settings } from '../settings/settings';
import type { Configurer } from '../sinks/statsum/configurer';
import { wait } from '../util/tasks';
import { messageOf } from '../util/text';
import { Publisher } from './publisher';
import { joinKeys, type Key, namesOf, plainKey } from './statsum-keys';
import { timed } from './timing';

export { type Configurer, type StatsumConfig, staticConfigurer } from '../sinks/statsum/configurer';
export type { Secret } from '../sinks/statsum/jwt';
export type { Key } from './statsum-keys';

/** When a client sends. */
export interface StatsumOptions {
  /** It sends once this many values are waiting. The default is 10,000. */
  maxDataPoints?: number;
  /** Otherwise it sends after a random time of at least this many milliseconds. The default is 30,000. */
  minDelay?: number;
  /** And of at most this many. The default is 90,000. */
  maxDelay?: number;
  /** Called with every failure: a `ServerError` if the server refused. */
  onError?: (error: Error) => void;
}

/** A refusal from the server. */
export class ServerError extends Error {
  override readonly name = 'ServerError';

  /** `code` is one such as `AuthenticationFailed` or `InvalidPayload`. */
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

const fields: Fields<StatsumOptions> = {
  maxDataPoints: { parse: parse.wholeNumber },
  minDelay: { parse: parse.millisOrZero },
  maxDelay: { parse: parse.millis },
  onError: { parse: parse.callback },
};

/** What a client shares with those that `withPrefix` makes of it. */
interface SharedBuffer {
  publisher: Publisher;
  maxDataPoints: number;
  dataPoints: number;
  /** The server's last word, if it was a refusal. */
  refusal?: ServerError;
}

/** Counts and measures for one project. Recording never throws, and what is undelivered is kept and retried. */
export class Statsum {
  private readonly buffer: SharedBuffer;
  private readonly prefix: string = '';

  /** Throws if an argument is invalid. */
  constructor(project: string, configurer: Configurer, options: StatsumOptions = {}) {
    if (typeof project !== 'string' || typeof configurer !== 'function') {
      throw new TypeError(
        'Statsum takes the project first and then the configurer: new Statsum(project, configurer, options)',
      );
    }
    const {
      maxDataPoints = 10_000,
      minDelay = 30_000,
      maxDelay = Math.max(90_000, minDelay),
      onError,
    } = checkOptions('Statsum', options, fields);
    const tell = (error: Error): void => {
      const answer = error.cause instanceof Failure ? error.cause.answer : undefined;
      this.buffer.refusal = answer && new ServerError(answer.code, answer.message);
      onError?.(this.buffer.refusal ?? error);
    };
    const settings = Object.assign(new Settings(), { hasOtherSinks: true });
    const delivery = configureDelivery(
      'Statsum',
      { sinks: [statsumSink({ project, configurer })], onError: tell },
      settings,
    );
    const publisher = new Publisher(startPipeline(delivery), delivery, {
      complete: (window) => {
        this.buffer.dataPoints = 0;
        return wait(window);
      },
    });
    this.buffer = { publisher, maxDataPoints, dataPoints: 0 };
    const soonest = Math.min(minDelay, maxDelay);
    publisher.start(() => soonest + Math.random() * (maxDelay - soonest));
  }

  /** Adds to a counter. */
  count(key: Key, value = 1): void {
    this.record('counter', key, [value]);
  }

  /** Adds values to a measure, of which the server takes percentiles. */
  measure(key: Key, ...values: number[]): void {
    this.record('histogram', key, values);
  }

  /** Calls a sync or async function, and measures its milliseconds, also if it throws. */
  time<Result>(key: Key, work: () => Result): Result {
    return timed(work, (millis) => this.measure(key, millis));
  }

  /** A client that puts `prefix` and a dot before its keys, and shares this one's buffer. */
  withPrefix(prefix: Key): Statsum {
    return Object.assign(Object.create(this), { prefix: joinKeys(this.prefix, plainKey(prefix)) });
  }

  /** Sends now. Rejects, with a `ServerError` if the server refused, unless all is delivered in time. */
  async flush(): Promise<void> {
    this.buffer.refusal = undefined;
    await this.buffer.publisher.flush().catch((error) => Promise.reject(this.buffer.refusal ?? error));
  }

  private record(kind: Kind, key: Key, values: number[]): void {
    const { buffer } = this;
    const { registry, pipeline } = buffer.publisher;
    try {
      for (const name of namesOf(key).map((own) => joinKeys(this.prefix, own))) {
        if (name === '') throw new TypeError('it is empty');
        const entry = registry.entry({ name, unit: '', kind });
        for (const value of values) registry.record(entry, value, {});
        buffer.dataPoints += values.length;
      }
    } catch (error) {
      pipeline.reject(values.length, 'a statsum key', messageOf(error));
    }
    if (buffer.dataPoints >= buffer.maxDataPoints) void buffer.publisher.publish();
  }
}
