// The totals of series that came and went, such as one for each pod, cannot all be kept. Forgetting one would make
// a scrape that merges it with others go down. So they are merged, without the attribute that has the most values.
import { type PartialAggregate, renamed } from '../../aggregate/aggregate';
import { joinAttributes, pickAttributes } from '../../aggregate/attributes';
import { ensure } from '../../util/maps';
import { inSlices } from '../../util/slices';
import type { RunningTotals } from './totals';

/** Idle totals retire only from a lane that has more than this many. */
const MAX_TOTALS = 20_000;
const MAX_RETIRED = MAX_TOTALS / 2;
/** Marks a retired total, and lists the attributes that it has lost. */
export const RETIRED = 'otel_sketch.retired';

/** Undefined for a total that has not retired. */
export function lostKeysOf({ attributes }: PartialAggregate): readonly string[] | undefined {
  const keys = attributes[RETIRED];
  return Array.isArray(keys) ? keys : undefined;
}

export async function retireIdle(totals: RunningTotals, since: number): Promise<void> {
  if (totals.size <= MAX_TOTALS) return;
  let leaving = await entriesWhere(totals, (total) => total.end < since && !lostKeysOf(total));
  let judged = leaving.length > 0 ? totals.values() : [];
  while (leaving.length > 0) {
    const key = await mostVariedKey(judged);
    await inSlices(leaving, ([name]) => totals.delete(name));
    // Only the lists of lost keys still tell them apart.
    if (key === undefined) return;
    await inSlices(leaving, ([, total]) => totals.join(without(total, key)));
    const retired = await entriesWhere(totals, (total) => lostKeysOf(total) !== undefined);
    leaving = retired.length > MAX_RETIRED ? retired : [];
    judged = leaving.map(([, total]) => total);
  }
}

async function entriesWhere(
  totals: RunningTotals,
  isWanted: (total: PartialAggregate) => boolean,
): Promise<[string, PartialAggregate][]> {
  const found: [string, PartialAggregate][] = [];
  await inSlices(totals.entries(), (entry) => isWanted(entry[1]) && found.push(entry));
  return found;
}

async function mostVariedKey(totals: PartialAggregate[]): Promise<string | undefined> {
  const values = new Map<string, Set<string>>();
  await inSlices(totals, ({ attributes }) => {
    for (const key of Object.keys(attributes))
      if (key !== RETIRED) ensure(values, key, () => new Set()).add(String(attributes[key]));
  });
  return [...values].sort(([, a], [, b]) => b.size - a.size)[0]?.[0];
}

function without(total: PartialAggregate, key: string): PartialAggregate {
  const lost = [...(lostKeysOf(total) ?? []), ...(Object.hasOwn(total.attributes, key) ? [key] : [])];
  const kept = pickAttributes(total.attributes, (each) => each !== key);
  return renamed(total, total.name, joinAttributes(kept, { [RETIRED]: lost.sort() }));
}
