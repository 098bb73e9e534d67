import { type Context, context, createContextKey } from '@opentelemetry/api';
import { bounded } from '../util/text';

/** Where a message has been, and since when. */
export interface Pathway {
  /** Stands for every checkpoint so far. */
  hash: bigint;
  /** When the first checkpoint was passed, in milliseconds since the epoch. */
  pathwayStart: number;
  /** When the last one was. */
  edgeStart: number;
}

/** What a checkpoint is, such as `{ type: 'kafka', topic: 'orders', group: 'billing' }`. */
export type EdgeTags = Readonly<Record<string, string | number | undefined>>;

/** @internal */
export const PATHWAY_KEY = createContextKey('otel-sketch Data Streams pathway');

/** The pathway that a context carries, if any. */
export function getPathway(from: Context = context.active()): Pathway | undefined {
  return from.getValue(PATHWAY_KEY) as Pathway | undefined;
}

const MAX_TAGS = 32;
const MAX_TAG = 300;
const MAX_CACHED_HASHES = 2000;
/** As in Datadog's tracers, these describe an edge and make no other. */
const UNHASHED = /^(partition|manual_checkpoint):/;

/** @internal Sorted, as `key:value`. */
export function tagList(tags: EdgeTags): string[] {
  const set = Object.entries(tags).filter(([, value]) => value !== undefined && value !== null);
  return set
    .map(([key, value]) => bounded(`${key}:${value}`, MAX_TAG))
    .sort()
    .slice(0, MAX_TAGS);
}

/** FNV-1, 64 bits. */
function fnv(bytes: Uint8Array): bigint {
  let hash = 0xcbf29ce484222325n;
  for (const byte of bytes) hash = BigInt.asUintN(64, hash * 0x100000001b3n) ^ BigInt(byte);
  return hash;
}

const hashes = new Map<string, bigint>();

/** @internal `node` is the service, the environment and the primary tag, joined. */
export function pathwayHash(node: string, tags: readonly string[], parent: bigint): bigint {
  const text = node + tags.filter((tag) => !UNHASHED.test(tag)).join('');
  const key = `${parent} ${text}`;
  let hash = hashes.get(key);
  if (hash === undefined) {
    const both = Buffer.alloc(16);
    both.writeBigUInt64LE(fnv(Buffer.from(text)));
    both.writeBigUInt64LE(parent, 8);
    hash = fnv(both);
    if (hashes.size >= MAX_CACHED_HASHES) hashes.clear();
    hashes.set(key, hash);
  }
  return hash;
}
