// The column `shard` holds a lane's tier and shard as one number: 0 to 15 are the first tier, and so on.
import { type Lane, SHARDS, TIERS, type Tier } from './store';

export function columnOf({ tier, shard }: Pick<Lane, 'tier' | 'shard'>): number {
  return TIERS.indexOf(tier) * SHARDS + shard;
}

/** A condition for these tiers, in one shard or in all. */
export function isIn(tiers: readonly Tier[], only?: number): string {
  const shards = only === undefined ? Array.from({ length: SHARDS }, (_, shard) => shard) : [only];
  return `shard IN (${tiers.flatMap((tier) => shards.map((shard) => columnOf({ tier, shard })))})`;
}

export const IS_OF_HOSTS = `shard >= ${columnOf({ tier: 'hosts', shard: 0 })}`;
