// What the server remembers of stock OTLP senders. It is in the store, and changes with the request that it
// belongs to, so a restart or another server loses nothing.
//
// Such a sender does not name itself: it is known by its resource and by the start times of its points. So there is
// a *page* for each service and start time, with an *account* for each resource that has used it. A request reads
// only the pages of its own start times, and so never pays for writers that have ended.

import { setImmediate as nextTurn } from 'node:timers/promises';
import { Decoder, Encoder } from '@msgpack/msgpack';
import type { Metric } from '../../../aggregate/aggregate';
import type { Attributes, AttributeValue } from '../../../aggregate/attributes';
import { type Followed, SAME_EXPORT_MILLIS } from '../../../aggregate/running-totals';
import { MemoryBudget } from '../../../encoding/budget';
import { parseMsgpack } from '../../../encoding/msgpack';
import { ensure } from '../../../util/maps';
import { chunks } from '../../../util/slices';
import { inTurns, type Steps } from '../../../util/steps';
import { hashText } from '../../../util/text';
import { INSTANCE } from '../../hosts';
import { LIMITS } from '../../limits';
import type { Baseline, Store } from '../../store/store';
import type { Loan } from '../memory';
import type { Timing } from './timing';

/** Past this, a page forgets the account that has been silent longest. */
const MAX_ACCOUNTS_A_PAGE = 10_000;
/** On a page with more accounts, a resource must be equal to be the same. */
const MAX_RELATIVES = 1000;
const KEYS_AT_ONCE = 256;
/** About what a page takes in memory, however empty it is. */
const BYTES_A_PAGE = 500;

const encoder = new Encoder({ ignoreUndefined: true });
const decoder = new Decoder();

/** A total stays bytes until its stream reports, since a histogram is eight times as large when it is decoded. */
export const packTotal = (total: Followed): Uint8Array => encoder.encode(total);
export const unpackTotal = (bytes: Uint8Array | undefined): Followed | undefined =>
  bytes && (decoder.decode(bytes) as Followed);

export interface Writer extends Timing {
  id: number;
  /** By its own clock. */
  firstHeardAt: number;
  /** A few of its streams with their starts, which tell it from a writer that shares another start with it. */
  marks?: [stream: number, start: number][];
}

/** A writer, and the streams in an account that it was the last to report. */
export interface Holder {
  writer: Writer;
  /** Not kept for a writer with an instance id, which has its account to itself. */
  streams?: number[];
}

/** It is itself the holder that reported last. */
export interface Account extends Holder {
  /** Names the levels that it holds, whoever reports them. Until it is set, that is done by its writer's id. */
  id?: number;
  /** A hash of each resource attribute's value, by a hash of its key. */
  resource: Record<string, number>;
  /** Its other holders, the latest first: other kinds of worker, or other parts of an export that was split. */
  sharers?: Holder[];
  /** By the hash of each stream, as `packTotal` makes them. */
  totals: Record<string, Uint8Array>;
  /**
   * Up-down counters that are sent as changes, and so stand where those add up to. Their attributes are pairs,
   * since MessagePack's decoder refuses a key `__proto__`.
   */
  levels?: Record<string, { metric: Metric; attributes: [string, AttributeValue][]; value: number }>;
  /** The time that `levels` were last stored with. */
  levelsAt?: number;
  /** By the hash of each stream. See `Strangers`. */
  gauges?: Record<string, Sighting[]>;
  /** One of its totals has fallen, so it may hold those of several writers. */
  isShared?: boolean;
}

/** A gauge's latest point from a writer that may not be known again. */
export interface Sighting {
  writer: number;
  start: number;
  end: number;
  replacedAt?: number;
}

interface Page {
  version: number;
  /** The one that has been silent longest comes first. */
  accounts: Set<Account>;
  /** By `nameOf` their resource. An entry may be outdated. */
  byResource: Map<string, Set<Account>>;
  isFull: boolean;
  isChanged: boolean;
}

const short = (text: string): number => hashText(text) % 2 ** 32;
const INSTANCE_KEY = short(INSTANCE).toString(36);

export function fingerprintOf(resource: Attributes): Account['resource'] {
  return Object.fromEntries(
    Object.entries(resource).map(([key, value]) => [short(key).toString(36), short(JSON.stringify(value))]),
  );
}

/** Points with no start time have nothing else to tell senders apart by, so their page is that of a whole resource. */
export function pageKey(resource: Attributes, start: number | undefined): string {
  const owner = start === undefined ? resource : (resource['service.name'] ?? '');
  return `${hashText(JSON.stringify(owner)).toString(36)}@${start ?? ''}`;
}

/** A few at a time, since a store may read them without a pause. */
export async function readBaselines(
  store: Store,
  project: string,
  keys: readonly string[],
  loan: Loan,
): Promise<Baseline[]> {
  const baselines: Baseline[] = [];
  for (const some of chunks(keys, KEYS_AT_ONCE)) {
    if (baselines.length > 0) await nextTurn();
    for (const baseline of await store.baselines(project, some)) {
      loan.draw(baseline.bytes?.length ?? 0);
      baselines.push(baseline);
    }
  }
  return baselines;
}

export const nameOf = (resource: Account['resource']): string => JSON.stringify(resource);

function enter({ accounts, byResource }: Page, account: Account): void {
  accounts.add(account);
  ensure(byResource, nameOf(account.resource), () => new Set()).add(account);
}

function* pageOf({ version, bytes }: Baseline, budget: MemoryBudget): Steps<Page> {
  const isFull = (bytes?.length ?? 0) >= LIMITS.ledgerPageBytes;
  const page: Page = { version, accounts: new Set(), byResource: new Map(), isFull, isChanged: false };
  for (const account of bytes?.length ? ((yield* parseMsgpack(bytes, budget, Infinity)) as Account[]) : []) {
    enter(page, account);
  }
  return page;
}

/** The pages that one request needs. */
export class Ledger {
  private constructor(private readonly pages: Map<string, Page>) {}

  static async open(store: Store, project: string, keys: readonly string[], loan: Loan): Promise<Ledger> {
    loan.draw(keys.length * BYTES_A_PAGE);
    const stored = await readBaselines(store, project, keys, loan);
    const budget = new MemoryBudget('running totals', Infinity, loan.draw);
    function* readPages(): Steps<Map<string, Page>> {
      const pages = new Map<string, Page>();
      for (const [at, baseline] of stored.entries()) {
        pages.set(keys[at], yield* pageOf(baseline, budget));
        yield;
      }
      return pages;
    }
    return new Ledger(await inTurns(readPages()));
  }

  /** A full page goes on following its streams, but takes no new ones. */
  isFull(key: string): boolean {
    return this.page(key).isFull;
  }

  /** The accounts of this very resource. The one that has been silent longest comes first. */
  equals(key: string, resource: Account['resource']): Account[] {
    const { accounts, byResource } = this.page(key);
    const name = nameOf(resource);
    return [...(byResource.get(name) ?? [])].filter(
      (account) => accounts.has(account) && nameOf(account.resource) === name,
    );
  }

  /**
   * The account of a similar resource, leaving out those that `isOfOther` knows to be another writer's. Detectors
   * and Collectors add, drop and change attributes while a process runs. So a resource that contradicts none of
   * them is the same, and so is one with the same instance id, unless it has reported for this time already.
   */
  relative(
    key: string,
    resource: Account['resource'],
    reportedAt: number,
    isOfOther: (account: Account) => boolean = () => false,
  ): Account | undefined {
    const { accounts } = this.page(key);
    if (accounts.size > MAX_RELATIVES) return undefined;
    const isWithin = (inner: Account['resource'], outer: Account['resource']): boolean =>
      Object.keys(inner).every((each) => inner[each] === outer[each]);
    // A report from before the change may arrive after it.
    const isOtherExport = ({ writer }: Account): boolean =>
      Math.abs(reportedAt - writer.pace.lastAt) >= SAME_EXPORT_MILLIS;
    const relative = [...accounts].find(
      (account) =>
        (account.writer.pace.lastAt < reportedAt || isOtherExport(account)) &&
        (isWithin(account.resource, resource) || isWithin(resource, account.resource)) &&
        !isOfOther(account),
    );
    if (relative || !(INSTANCE_KEY in resource)) return relative;
    // An id that several resources have side by side, such as a Collector's own, names none of them.
    const [namesake, another] = [...accounts].filter(
      (each) => each.resource[INSTANCE_KEY] === resource[INSTANCE_KEY],
    );
    return namesake && !another && isOtherExport(namesake) ? namesake : undefined;
  }

  /** Notes an account that is new or has changed. */
  keep(key: string, account: Account): void {
    const page = this.page(key);
    page.accounts.delete(account);
    enter(page, account);
    const [oldest] = page.accounts;
    if (page.accounts.size > MAX_ACCOUNTS_A_PAGE) page.accounts.delete(oldest);
    page.isChanged = true;
  }

  remove(key: string, account: Account): void {
    const page = this.page(key);
    page.accounts.delete(account);
    page.isChanged = true;
  }

  /** No bytes delete a page. */
  *changes(): Steps<Map<string, Required<Baseline>>> {
    const changes = new Map<string, Required<Baseline>>();
    for (const [key, { version, accounts, isChanged }] of this.pages) {
      if (!isChanged) continue;
      changes.set(key, {
        version,
        bytes: accounts.size > 0 ? encoder.encode([...accounts]) : new Uint8Array(),
      });
      yield;
    }
    return changes;
  }

  private page(key: string): Page {
    const page = this.pages.get(key);
    if (!page) throw new Error('a page of the ledger was not opened');
    return page;
  }
}
