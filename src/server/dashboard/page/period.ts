// The time that is shown, and the steps that it is cut into.
import { serverNow, settings } from './api.js';
import { currentView, go, linkTo } from './view.js';

export const MINUTE = 60_000;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

export const RANGES = new Map([
  ['15m', { label: 'Last 15 minutes', millis: 15 * MINUTE }],
  ['1h', { label: 'Last hour', millis: HOUR }],
  ['6h', { label: 'Last 6 hours', millis: 6 * HOUR }],
  ['24h', { label: 'Last 24 hours', millis: DAY }],
  ['7d', { label: 'Last 7 days', millis: 7 * DAY }],
  ['30d', { label: 'Last 30 days', millis: 30 * DAY }],
]);

const STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720].map((minutes) => minutes * MINUTE);
const MAX_STEPS = 170;

export interface Period {
  from: number;
  to: number;
  /** The name of a range that ends now and moves with the clock. */
  range?: string;
}

/** As for the API, a time without a zone is UTC. */
function timeOf(text: string): number {
  if (/^\d{11,}$/.test(text)) return Number(text);
  return Date.parse(/T[\d:.]+$/.test(text) ? `${text}Z` : text);
}

export function currentPeriod(): Period {
  const view = currentView();
  const [from, to] = [timeOf(view.from), timeOf(view.to)];
  if (from >= 0 && from < to) return { from, to };
  const range = RANGES.has(view.range) ? view.range : '1h';
  const now = serverNow();
  return { from: now - (RANGES.get(range)?.millis ?? HOUR), to: now, range };
}

/** Whether new data may still arrive for it. */
export const isOngoing = ({ to }: Period): boolean => to > serverNow() - 5 * MINUTE;

export function periodParameters(): Record<string, string> {
  const { from, to, range } = currentPeriod();
  return range ? { from: `-${range}` } : { from: String(from), to: String(to) };
}

/** The shortest round step that the server still has windows for. */
export function stepOf({ from, to, range }: Period, maxSteps = MAX_STEPS): number {
  // A fixed time grows older while the request is on its way.
  const age = range ? to - from : serverNow() - from + MINUTE;
  const { retention } = settings;
  const finest = age <= retention['1m'] ? MINUTE : age <= retention['5m'] ? 5 * MINUTE : HOUR;
  const shortest = (to - from) / maxSteps;
  return STEPS.find((step) => step >= shortest && step % finest === 0) ?? Math.ceil(shortest / DAY) * DAY;
}

/** Shows the whole minutes that hold these times. */
export function zoomTo(from: number, to: number): void {
  const iso = (minutes: number): string => new Date(minutes * MINUTE).toISOString().replace(':00.000', '');
  go(linkTo({ from: iso(Math.floor(from / MINUTE)), to: iso(Math.ceil(to / MINUTE)) }));
}
