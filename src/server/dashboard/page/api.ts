const TOKEN_KEY = 'otel-sketch token';
const TIMEOUT_MILLIS = 90_000;

export interface Exemplar {
  value: number;
  time: number;
  traceId: string;
  spanId: string;
}

export interface Entry {
  name: string;
  unit: string;
  kind: 'counter' | 'histogram' | 'gauge' | 'updown';
  attributes: Record<string, unknown>;
  start: number;
  end: number;
  count?: number;
  sum?: number;
  min?: number;
  max?: number;
  last?: number;
  emphasis?: boolean;
  estimates?: { bot: number; top: number };
  quantiles: Record<string, number | undefined>;
  below?: Record<string, number>;
  exemplars?: Exemplar[];
  relativeAccuracy?: number;
  bins?: [value: number, count: number][];
  /** When its earliest data begins. */
  since: number;
}

export interface MetricList {
  metrics: Entry[];
  truncated: boolean;
  /** The services that these metrics came from. The empty name stands for series that have none. */
  services: string[];
}

export interface Attribute {
  key: string;
  values: unknown[];
}

export interface Process {
  name: string;
  host: string;
  instance: string;
  lastSeen: number;
  uptime?: number;
}

/** The server answered, and said no. */
export class Refused extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

/** Kept for this tab alone, and never in the URL. */
export const token = {
  get: (): string | null => sessionStorage.getItem(TOKEN_KEY),
  set: (value: string): void => sessionStorage.setItem(TOKEN_KEY, value),
  clear: (): void => sessionStorage.removeItem(TOKEN_KEY),
};

let clockGap = 0;

/** By the server's clock, which is the one that its windows follow. */
export const serverNow = (): number => Date.now() + clockGap;

/** A list repeats its parameter. */
export type Parameters = Record<string, string | string[]>;

let requests = new AbortController();

/** An answer about the view before must not be drawn over the present one. */
export function abandonRequests(): void {
  requests.abort();
  requests = new AbortController();
}

export async function get<Answer>(route: string, parameters: Parameters = {}): Promise<Answer> {
  const headers: Record<string, string> = token.get() ? { authorization: `Bearer ${token.get()}` } : {};
  const pairs = Object.entries(parameters).flatMap(([name, given]) =>
    [given].flat().map((value) => [name, value]),
  );
  const signal = AbortSignal.any([requests.signal, AbortSignal.timeout(TIMEOUT_MILLIS)]);
  const response = await fetch(`api/v1/${route}?${new URLSearchParams(pairs)}`, { headers, signal });
  const answer = await response.json();
  signal.throwIfAborted();
  if (!response.ok) throw new Refused(response.status, String(answer.message));
  if (typeof answer.now === 'number') clockGap = answer.now - Date.now();
  return answer;
}

interface Settings {
  traceUrl?: string;
  /** How long windows of each length are kept, in milliseconds. */
  retention: Record<'1m' | '5m', number>;
}

/** The server's, as `readSettings` last found them. */
export let settings: Settings = { retention: { '1m': Infinity, '5m': Infinity } };

export async function readSettings(): Promise<void> {
  settings = await get<Settings>('dashboard');
}

export const meanOf = ({ sum = NaN, count = NaN }: Entry): number => sum / count;

/** Of the sum for a counter, and of the count otherwise, over the part of the entry's time that had data. */
export function rateOf({ kind, sum = NaN, count = NaN, since, end }: Entry, from = since): number {
  const seconds = (Math.min(end, serverNow()) - from) / 1000;
  return seconds >= 1 ? (kind === 'counter' ? sum : count) / seconds : NaN;
}
