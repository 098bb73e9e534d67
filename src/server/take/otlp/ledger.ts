// What the server remembers of stock OTLP senders. It is in the store, and changes with the request that it
// belongs to, so a restart or another server loses nothing.
//
// Such a sender does not name itself: it is known by its resource and by the start times of its points. So there is
// a *page* for each service and start time, with an *account* for each resource that has used it. A request reads
// only the pages of its own start times, and so never pays for writers that have ended.
import { decode, encode } from '@msgpack/msgpack';
import type { Metric } from '../../../aggregate/aggregate';
import type { Attributes } from '../../../aggregate/attributes';
import type { Followed } from '../../../aggregate/running-totals';
import type { Pace } from '../../../aggregate/writer';
import { hashText } from '../../../util/text';
import type { Baseline, Store } from '../../store/store';

/** Past this, a page forgets the account that has been silent longest. */
const MAX_ACCOUNTS_A_PAGE = 10_000;

export interface Writer {
  id: number;
  /** By its own clock. */
  firstHeardAt: number;
  pace: Pace;
  /** How far its last report was behind our clock. */
  lagMillis: number;
}

export interface Account {
  /** A hash of each resource attribute's value, by a hash of its key. */
  resource: Record<string, number>;
  writer: Writer;
  /** By the hash of each stream. */
  totals: Record<string, Followed>;
  /** Up-down counters that are sent as changes, and so stand where those add up to. */
  levels?: Record<string, { metric: Metric; attributes: Attributes; value: number }>;
}

interface Page {
  version: number;
  accounts: Account[];
  isChanged: boolean;
}

export function fingerprintOf(resource: Attributes): Account['resource'] {
  const short = (text: string): number => hashText(text) % 2 ** 32;
  return Object.fromEntries(
    Object.entries(resource).map(([key, value]) => [short(key).toString(36), short(JSON.stringify(value))]),
  );
}

/** Points with no start time have nothing else to tell senders apart by, so their page is that of a whole resource. */
export function pageKey(resource: Attributes, start: number | undefined): string {
  const owner = start === undefined ? resource : (resource['service.name'] ?? '');
  return `${hashText(JSON.stringify(owner)).toString(36)}@${start ?? ''}`;
}

/** The pages that one request needs. */
export class Ledger {
  private constructor(private readonly pages: Map<string, Page>) {}

  static async open(store: Store, project: string, keys: Iterable<string>): Promise<Ledger> {
    const unique = [...new Set(keys)];
    const stored = await store.baselines(project, unique);
    const pages = stored.map(({ version, bytes }, at): [string, Page] => [
      unique[at],
      { version, accounts: bytes?.length ? (decode(bytes) as Account[]) : [], isChanged: false },
    ]);
    return new Ledger(new Map(pages));
  }

  /**
   * The account of this resource. Detectors and Collectors add and drop attributes while a process runs, so one
   * that contradicts none of them is the same, unless it has reported for this time already.
   */
  find(key: string, resource: Account['resource'], reportedAt: number): Account | undefined {
    const keys = Object.keys(resource);
    const fitting = this.page(key).accounts.filter((account) =>
      keys.every((each) => (account.resource[each] ?? resource[each]) === resource[each]),
    );
    const isEqual = (account: Account): boolean =>
      Object.keys(account.resource).length === keys.length && keys.every((each) => each in account.resource);
    const isWithin = (inner: Account['resource'], outer: Account['resource']): boolean =>
      Object.keys(inner).every((each) => each in outer);
    const isRelative = (account: Account): boolean =>
      (isWithin(account.resource, resource) || isWithin(resource, account.resource)) &&
      account.writer.pace.lastAt < reportedAt;
    return fitting.find(isEqual) ?? fitting.find(isRelative);
  }

  /** Notes an account that is new or has changed. */
  keep(key: string, account: Account): void {
    const page = this.page(key);
    page.accounts = [...page.accounts.filter((other) => other !== account), account].slice(
      -MAX_ACCOUNTS_A_PAGE,
    );
    page.isChanged = true;
  }

  remove(key: string, account: Account): void {
    const page = this.page(key);
    page.accounts = page.accounts.filter((other) => other !== account);
    page.isChanged = true;
  }

  /** No bytes delete a page. */
  changes(): Map<string, Required<Baseline>> {
    const changed = [...this.pages].filter(([, { isChanged }]) => isChanged);
    return new Map(
      changed.map(([key, { version, accounts }]) => [
        key,
        {
          version,
          bytes: accounts.length > 0 ? encode(accounts, { ignoreUndefined: true }).slice() : new Uint8Array(),
        },
      ]),
    );
  }

  private page(key: string): Page {
    const page = this.pages.get(key);
    if (!page) throw new Error('a page of the ledger was not opened');
    return page;
  }
}
