import { run, type Task, wait } from '../util/tasks';
import { apiGlobals } from './api-globals';

const QUIET_MILLIS = 60_000;
const MAX_TOPICS = 256;

/** One line through `diag`; or to stderr where nobody listens, since lost data must not go unnoticed. */
export function warn(message: string): void {
  const line = `otel-sketch: ${message.replace(/\p{Cc}+/gu, ' ')}`;
  try {
    const logger = apiGlobals()?.diag;
    if (logger) logger.warn(line);
    else if (!/^\s*(none|error)\s*$/i.test(process.env.OTEL_LOG_LEVEL ?? '')) console.error(line);
  } catch {
    // A logger that throws must not stop delivery.
  }
}

/** Passes every error to `onError`, and logs at most one a minute on each topic. */
export class Reporter {
  private readonly topics = new Map<string, { loggedAt: number; skipped: number }>();

  constructor(
    private readonly onError?: (error: Error) => unknown,
    private readonly log: (message: string) => void = warn,
  ) {}

  report(topic: string, message: string, cause?: unknown): void {
    if (this.onError) callSafely(() => this.onError?.(new Error(message, cause ? { cause } : undefined)));
    const seen = this.topics.get(topic);
    if (seen && Math.abs(Date.now() - seen.loggedAt) < QUIET_MILLIS) {
      seen.skipped++;
      return;
    }
    if (!seen && this.topics.size >= MAX_TOPICS) {
      this.topics.delete(this.topics.keys().next().value as string);
    }
    this.topics.set(topic, { loggedAt: Date.now(), skipped: 0 });
    this.log(seen?.skipped ? `${message} (and ${seen.skipped} more like it)` : message);
  }
}

/** Runs a user's callback, whose failure has nowhere to go. */
export function callSafely(callback: () => unknown): Promise<unknown> {
  function* call(): Task {
    try {
      yield* wait(callback());
    } catch {
      // There is nobody to tell.
    }
  }
  return run(call());
}
