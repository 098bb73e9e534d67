import { DEFAULT_QUANTILES } from '../../aggregate/statistics';
import { COMBINATIONS, type Combination } from '../../aggregate/writer';
import { listOf, quantile } from '../../settings/parsers';
import { Refusal } from '../http/refusal';
import { ceilTo, finestAt, floorTo, HOUR, keptForSteps, keptSince, MINUTE, parseDuration } from '../windows';
import type { Detail, Range, Retentions } from './range';
import { parseTime } from './time';

const MAX_QUANTILES = 100;
const MAX_THRESHOLDS = 100;
const MAX_WARNINGS = 20;
/** The last that a `Date` can hold. */
const MAX_TIME = 8.64e15;
/** A start after the year 9999 was meant as microseconds. */
const MAX_START = Date.UTC(10_000, 0);

/** What other systems call our parameters. */
const OUR_NAMES = new Map(
  Object.entries({
    from: ['start', 'since'],
    to: ['end', 'until'],
    step: ['interval', 'resolution'],
    name: ['metric', 'query'],
    by: ['group', 'groupby', 'group_by'],
    q: ['quantile', 'quantiles', 'percentile', 'percentiles'],
    where: ['filter', 'match', 'match[]'],
  }).flatMap(([ours, theirs]) => [ours, ...theirs].map((name) => [name, ours])),
);

export function invalid(message: string): Refusal {
  return new Refusal(400, 'InvalidQuery', message);
}

/** The parameters of a request. It notes which are asked for, so that the answer can warn of all others. */
export class Parameters {
  private readonly asked = new Set<string>();
  private readonly noted = new Set<string>();

  constructor(
    private readonly given: URLSearchParams,
    private readonly retentions: Retentions,
  ) {}

  getAll(name: string): string[] {
    this.asked.add(name);
    return this.given.getAll(name);
  }

  /** Undefined if it is missing or empty. */
  get(name: string): string | undefined {
    const values = this.getAll(name);
    if (new Set(values).size > 1) this.warn(`${name} is given more than once, and only the first counts`);
    return values[0] || undefined;
  }

  required(name: string): string {
    const value = this.get(name);
    if (value === undefined) throw invalid(`${name} is missing`);
    return value;
  }

  /** Separated by commas, or repeated. */
  list(name: string): string[] {
    return this.getAll(name)
      .flatMap((list) => list.split(','))
      .map((item) => item.trim())
      .filter(Boolean);
  }

  flag(name: string): boolean {
    const value = this.get(name) ?? 'false';
    if (value !== 'true' && value !== 'false')
      this.warn(`${name} must be true or false, and is taken as false`);
    return value === 'true';
  }

  quantiles(): readonly number[] {
    const text = this.getAll('q').join();
    try {
      const quantiles = text ? listOf(quantile)(text) : DEFAULT_QUANTILES;
      if (quantiles.length <= MAX_QUANTILES) return [...new Set(quantiles)];
    } catch {
      // Refused below.
    }
    throw invalid(`q must be at most ${MAX_QUANTILES} numbers from 0 to 1, as in 0.5,0.99`);
  }

  /** For a route that takes only one. */
  quantile(fallback: number): number {
    if (!this.get('q')) return fallback;
    const quantiles = this.quantiles();
    if (quantiles.length !== 1) throw invalid('q must be one number from 0 to 1 here, as in 0.99');
    return quantiles[0];
  }

  thresholds(): number[] {
    const thresholds = this.list('below').map(Number);
    if (thresholds.length <= MAX_THRESHOLDS && thresholds.every(Number.isFinite)) return thresholds;
    throw invalid(`below must be at most ${MAX_THRESHOLDS} plain numbers in the metric's unit, as in 0.3,1`);
  }

  combination(): Combination | undefined {
    const text = this.get('combine');
    const combination = COMBINATIONS.find((known) => known === text);
    if (text && !combination) throw invalid(`combine must be one of ${COMBINATIONS.join(', ')}`);
    return combination;
  }

  /** Widened to whole steps, or to the finest windows that are still kept there. */
  range(detail: Detail, length = HOUR): Range {
    const { retention, hostRetention } = this.retentions;
    const now = Date.now();
    const to = this.time('to', now, MAX_TIME) ?? now;
    const from = this.time('from', now, MAX_START) ?? to - length;
    const step = this.step();
    if (from > to) throw invalid('from must not be after to');
    const finest = finestAt(Math.max(from, now - retention['1h']), retention, now);
    if (step !== undefined && step % finest !== 0)
      throw invalid(`from is so long ago that step must be a multiple of ${finest / MINUTE}m`);
    const range = {
      from: floorTo(from, step ?? finest),
      to: ceilTo(to, step ?? finestAt(to, retention, now)),
      step,
    };

    let kept = step ? keptForSteps(step, retention, now) : keptSince('1h', retention, now);
    const hostsKept = keptSince('1h', hostRetention, now);
    if (detail === 'hosts' && hostRetention['1h'] < retention['1h'] && hostsKept > range.from) {
      this.warn(
        `hosts are told apart only since ${iso(hostsKept)} (--host-retention), so their series before that are missing`,
      );
      if (step) kept = Math.max(kept, hostsKept);
    }
    if (step && range.from < kept && kept < range.to) range.from = this.firstWholeStep(kept, step, range.to);
    return range;
  }

  /** The answer will carry it. */
  warn(warning: string): void {
    if (this.noted.size < MAX_WARNINGS) this.noted.add(warning);
  }

  /** Call it when all parameters have been asked for. Values are not repeated, since one might be a secret. */
  warnings(): string[] {
    for (const name of this.given.keys()) {
      if (!this.asked.has(name))
        this.warn(
          `${JSON.stringify(name.slice(0, 100))} is not a parameter of this route, and is ignored${this.hint(name)}`,
        );
    }
    return [...this.noted];
  }

  private hint(name: string): string {
    const ours = OUR_NAMES.get(name.toLowerCase());
    if (ours) return this.asked.has(ours) ? `: use ${ours}` : '';
    return this.asked.has('where') && name.includes('.')
      ? ': to select by an attribute, use where=key=pattern'
      : '';
  }

  /** A step of which a part has expired would look like a drop, so it is left out unless it is the only one. */
  private firstWholeStep(kept: number, step: number, to: number): number {
    const whole = ceilTo(kept, step);
    if (whole === kept) return whole;
    const fate = whole < to ? 'is left out' : 'is not whole';
    this.warn(`windows before ${iso(kept)} have expired, so the step that has that time ${fate}`);
    return whole < to ? whole : whole - step;
  }

  private time(name: string, now: number, latest: number): number | undefined {
    const text = this.get(name)?.trim();
    if (!text) return undefined;
    const time = parseTime(text, now);
    if (time >= 0 && time <= latest) return time;
    throw invalid(
      `${name} must be a time as in 2026-12-19T10:00:00Z, seconds or milliseconds since the epoch, or relative as in -6h${unitsHint(text)}`,
    );
  }

  private step(): number | undefined {
    const text = this.get('step')?.trim();
    if (!text) return undefined;
    const step = parseDuration(text) || (Number(text) % MINUTE === 0 ? Number(text) : Number(text) * 1000);
    if (step > 0 && step <= MAX_TIME && step % MINUTE === 0) return step;
    throw invalid(`step must be a whole number of minutes, as in 1m, 5m or 1h${unitsHint(text)}`);
  }
}

function unitsHint(text: string): string {
  return /\d ?(M|mo|[yY])[a-z]*$/.test(text)
    ? '. The units are s, m, h, d and w: write 30d for a month, and 1m for a minute'
    : '';
}

const iso = (time: number): string => new Date(time).toISOString().replace('.000', '');
