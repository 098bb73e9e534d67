// The body of `PUT /agg`, as the sink writes it and the server reads it.

import { aggregateOf, isLevel, type PartialAggregate } from '../../aggregate/aggregate';
import type { Batch } from '../../aggregate/batch';
import { flatName, mergeByName } from '../../aggregate/names';
import { millisPer } from '../../aggregate/units';
import type { Budgets } from '../../encoding/budget';
import { encodeBatchInSlices, receiveBatch } from '../../encoding/codec';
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

function wireName(name: string): string {
  return restricted(name, /[^\w.:-]+|^\.+$/g, MAX_NAME);
}

function typeOf(aggregate: PartialAggregate): PartialType {
  if (aggregate.kind === 'counter') return 'c';
  return !isLevel(aggregate) && (aggregate.unit === '' || millisPer(aggregate.unit)) ? 'ms' : 'g';
}

/** One body serves both generations of server, and ours. */
export function* encodeBody(batch: Batch, processName: string, percentile: number): Task<string> {
  const prt: Record<PartialType, object[]> = { c: [], ms: [], g: [] };
  const named = yield* mergeByName(
    batch.aggregates,
    (aggregate) => `${typeOf(aggregate)} ${wireName(flatName(aggregate))}`,
  );
  yield inSlices(named, ([key, aggregate]) => {
    const [typ, nam] = key.split(' ') as [PartialType, string];
    prt[typ].push({ typ, nam, pth: nam, pct: percentile, ...figures(aggregate, percentile) });
  });
  const otelSketch = Buffer.from(yield* encodeBatchInSlices(batch, 1)).toString('base64');
  return JSON.stringify({ nam: wireName(processName), upt: process.uptime(), prt, otelSketch });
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
    const { source, aggregates } = yield* receiveBatch(Buffer.from(body.otelSketch, 'base64'), budgets);
    return {
      source: { ...source, resource: { ...source.resource, ...named } },
      aggregates,
      isOurs: true,
      rejected: 0,
    };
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
