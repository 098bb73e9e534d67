// The body of `PUT /agg`, as the sink writes it and the server reads it.

import { aggregateOf, isEndMarker, isLevel, type PartialAggregate } from '../../aggregate/aggregate';
import type { Batch } from '../../aggregate/batch';
import { flatName } from '../../aggregate/names';
import { millisPer } from '../../aggregate/units';
import type { Budgets } from '../../encoding/budget';
import {
  expectArray,
  expectName,
  expectNumber,
  expectObject,
  expectText,
  optionalNumber,
} from '../../encoding/expect';
import { inSlices } from '../../util/slices';
import type { Steps } from '../../util/steps';
import type { Task } from '../../util/tasks';
import { restricted } from '../../util/text';
import { mergeNoting } from '../collisions';
import { isLastOfLevel } from '../ends';
import type { WarnOnce } from '../warnings';
import { decodeWhole } from './whole';

export const ROUTE = '/agg';

/** What each type of partial is in our terms. */
export const TYPES = {
  c: { kind: 'counter', unit: '' },
  ms: { kind: 'histogram', unit: 'ms' },
  g: { kind: 'gauge', unit: '' },
} as const;

export type PartialType = keyof typeof TYPES;

/** The 2012 server makes file names of these, and adds to them. */
const MAX_NAME = 200;
const PUSH_PERIOD_MILLIS = 5000;

export function wireName(name: string): string {
  return restricted(name, /[^\w.:-]+|^\.+$/g, MAX_NAME);
}

function typeOf(aggregate: PartialAggregate): PartialType {
  if (aggregate.kind === 'counter') return 'c';
  return !isLevel(aggregate) && (aggregate.unit === '' || millisPer(aggregate.unit)) ? 'ms' : 'g';
}

/** What a body has besides its partials. */
export interface Envelope {
  nam: string;
  upt: number;
  otelSketch: string | undefined;
}

/** One body serves both generations of server, and ours. `warnings` hears of series that get one name. */
export function* encodeBody(
  { source, aggregates }: Batch,
  { nam, upt, otelSketch }: Envelope,
  percentile: number,
  warnings: WarnOnce | undefined,
): Task<string> {
  const prt: Record<PartialType, object[]> = { c: [], ms: [], g: [] };
  const nameOf = (each: PartialAggregate): string => `${typeOf(each)} ${wireName(flatName(each))}`;
  yield inSlices(yield* mergeNoting(aggregates, nameOf, warnings), ([key, aggregate]) => {
    // A name may appear once in a body, so the zero of an up-down counter that ends takes the place of its last value.
    const isZero = aggregate.kind === 'updown' && isLastOfLevel(aggregate, source);
    if (isEndMarker(aggregate) && !isZero) return;
    const [typ, name] = key.split(' ') as [PartialType, string];
    const known = figures(aggregate, percentile);
    prt[typ].push({ typ, nam: name, pth: name, pct: percentile, ...known, ...(isZero && { lst: 0 }) });
  });
  return JSON.stringify({ nam: wireName(nam), upt, prt, otelSketch });
}

function figures(all: PartialAggregate, percentile: number): object {
  const factor = millisPer(all.unit) ?? 1;
  // The protocol has no way to leave a figure out: what is known of the window stands in as one value.
  const count = all.count || 1;
  const sum = (isLevel(all) && !all.count ? all.last : (all.sum ?? all.sketch?.sum)) ?? 0;
  const mean = sum / count;
  const { min = all.sketch?.min ?? mean, max = all.sketch?.max ?? mean, first = mean, last = mean } = all;
  const ranked = (rank: number, fallback: number): number => {
    if (!all.sketch?.count) return fallback;
    return rank <= 0 ? min : rank >= count - 1 ? max : all.sketch.valueAtRank(rank);
  };
  return {
    sum: sum * factor,
    cnt: count,
    min: min * factor,
    max: max * factor,
    fst: first * factor,
    lst: last * factor,
    bot: ranked(Math.ceil(percentile * count), all.estimates?.bot ?? min) * factor,
    top: ranked(Math.round((1 - percentile) * count), all.estimates?.top ?? max) * factor,
    emp: all.emphasis ?? false,
  };
}

export interface Received extends Batch {
  /** It came with whole aggregates. */
  isOurs: boolean;
  /** How many partials made no sense and were left out. */
  rejected: number;
}

/** Reads a parsed body of either generation. Throws if none of its partials makes sense. */
export function* decodeBody(parsed: unknown, now: number, budgets: Budgets): Steps<Received> {
  const body = expectObject(parsed, 'the body');
  const partials = expectObject(body.prt, 'prt');
  const name = expectText(body.nam, 'nam');
  const named = name ? { 'service.name': name } : undefined;
  if (typeof body.otelSketch === 'string') {
    return { ...(yield* decodeWhole(body.otelSketch, name, budgets)), isOurs: true, rejected: 0 };
  }
  const aggregates: PartialAggregate[] = [];
  let rejected = 0;
  let firstDefect: unknown;
  for (const type of ['c', 'ms', 'g'] as const) {
    for (const partial of expectArray(partials[type], `prt.${type}`)) {
      yield;
      let aggregate: PartialAggregate;
      try {
        aggregate = decodePartial(type, partial, now);
      } catch (defect) {
        // A client that is given NaN sends null, for that one statistic.
        firstDefect ??= defect;
        rejected++;
        continue;
      }
      aggregates.push(budgets.points.spendOn(aggregate));
    }
  }
  if (rejected > 0 && aggregates.length === 0) throw firstDefect;
  const uptime = optionalNumber(body.upt, 'upt');
  const startedAt = uptime === undefined ? 0 : Math.round(now - uptime * 1000);
  return {
    source: { resource: named ?? {}, instance: '', host: '', startedAt },
    aggregates,
    isOurs: false,
    rejected,
  };
}

function decodePartial(type: PartialType, value: unknown, now: number): PartialAggregate {
  const partial = expectObject(value, `a partial in prt.${type}`);
  const name = expectName(partial.pth ?? partial.nam, 'the name of a partial');
  const figure = (field: string): number | undefined => optionalNumber(partial[field], `${field} of ${name}`);
  const [bot, top] = [figure('bot'), figure('top')];
  const count = expectNumber(partial.cnt, `cnt of ${name}`);
  if (count < 0) throw new Error(`cnt of ${name} must not be negative`);
  return aggregateOf({ name, ...TYPES[type] }, {}, now - PUSH_PERIOD_MILLIS, now, {
    count,
    sum: expectNumber(partial.sum, `sum of ${name}`),
    min: figure('min'),
    max: figure('max'),
    first: figure('fst'),
    last: figure('lst'),
    emphasis: partial.emp === true || undefined,
    estimates: bot === undefined || top === undefined ? undefined : { bot, top },
  });
}
