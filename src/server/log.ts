import { callSafely, Reporter } from '../delivery/log';

/** One entry of the server's log. */
export interface LogEntry {
  /** ISO 8601. */
  time: string;
  level: 'info' | 'warn' | 'error';
  message: string;
  /** Such as `project`, `status` and `code`. */
  [field: string]: unknown;
}

/** @internal Structured, and at most one warning or error a minute on each topic. */
export class Log {
  private entry: Partial<LogEntry> = {};
  private readonly reporter = new Reporter(undefined, (message) => this.write({ ...this.entry, message }));

  constructor(
    private readonly output: (entry: LogEntry) => void = (entry) => console.error(JSON.stringify(entry)),
  ) {}

  info(message: string, fields?: object): void {
    this.write({ level: 'info', message, ...fields });
  }

  problem(level: 'warn' | 'error', topic: string, message: string, fields?: object): void {
    this.entry = { level, message, ...fields };
    this.reporter.report(topic, message);
  }

  private write(entry: Partial<LogEntry>): void {
    callSafely(() => this.output({ time: new Date().toISOString(), ...entry } as LogEntry));
  }
}
