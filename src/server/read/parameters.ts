import { DEFAULT_QUANTILES } from '../../aggregate/statistics';
import { listOf, quantile } from '../../config/parsers';
import { Refusal } from '../http/refusal';
import { ceilTo, finestAt, floorTo, HOUR, MINUTE, parseDuration, type Retention } from '../windows';
import type { Range } from './range';

const MAX_QUANTILES = 100;
/** Epoch times below this are in seconds: as milliseconds they would be before 1973. */
const MAX_SECONDS = 1e11;

export function invalid(message: string): Refusal {
  return new Refusal(400, 'InvalidQuery', message);
}

function timeOf(parameters: URLSearchParams, name: string, now: number): number | undefined {
  const text = parameters.get(name)?.trim();
  if (!text) return undefined;
  let time = Number(text);
  if (text === 'now') time = now;
  else if (/^(now)?-/.test(text)) time = now - parseDuration(text.replace(/^(now)?-/, ''));
  // In a URL the + of a time zone reads as a space. A time with no zone is UTC, as the windows are.
  else if (/^\d{4}-/.test(text))
    time = Date.parse(text.replace(/ (\d\d:?\d\d)$/, '+$1').replace(/(T[\d:.]+)$/, '$1Z'));
  else if (time < MAX_SECONDS) time *= 1000;
  if (time >= 0 && time <= 8.64e15) return time;
  throw invalid(`${name} must be milliseconds since the epoch, an ISO 8601 time, or relative as in -6h`);
}

function stepOf(parameters: URLSearchParams): number | undefined {
  const text = parameters.get('step')?.trim();
  if (!text) return undefined;
  const step = parseDuration(text) || (Number(text) % MINUTE === 0 ? Number(text) : Number(text) * 1000);
  if (step > 0 && step % MINUTE === 0) return step;
  throw invalid('step must be a whole number of minutes, as in 1m, 5m or 1h');
}

/** The range is widened to whole steps, or to the finest windows that are still kept there. */
export function rangeOf(parameters: URLSearchParams, retention: Retention, length = HOUR): Range {
  const now = Date.now();
  const to = timeOf(parameters, 'to', now) ?? now;
  const from = timeOf(parameters, 'from', now) ?? to - length;
  const step = stepOf(parameters);
  if (from > to) throw invalid('from must not be after to');
  const finest = finestAt(Math.max(from, now - retention['1h']), retention, now);
  if (step !== undefined && step % finest !== 0) {
    throw invalid(`from is so long ago that step must be a multiple of ${finest / MINUTE}m`);
  }
  return { from: floorTo(from, step ?? finest), to: ceilTo(to, step ?? finestAt(to, retention, now)), step };
}

export function quantilesOf(parameters: URLSearchParams): readonly number[] {
  const text = parameters.getAll('q').join();
  try {
    const quantiles = text ? listOf(quantile)(text) : DEFAULT_QUANTILES;
    if (quantiles.length <= MAX_QUANTILES) return quantiles;
  } catch {
    // Refused below.
  }
  throw invalid(`q must be at most ${MAX_QUANTILES} numbers from 0 to 1, as in 0.5,0.99`);
}

export function listParameter(parameters: URLSearchParams, name: string): string[] {
  return parameters
    .getAll(name)
    .flatMap((list) => list.split(','))
    .map((item) => item.trim())
    .filter(Boolean);
}
