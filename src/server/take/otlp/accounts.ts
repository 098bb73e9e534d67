// The accounts in the ledger that one report finds, opens and changes.

import type { Attributes } from '../../../aggregate/attributes';
import { ensure } from '../../../util/maps';
import type { Steps } from '../../../util/steps';
import { hashText } from '../../../util/text';
import { INSTANCE } from '../../hosts';
import { handOver } from './holders';
import { type Account, fingerprintOf, type Ledger, nameOf, pageKey, type Writer } from './ledger';
import type { StreamStarts } from './starts';
import { shareNothing, Twins } from './twins';

/** How far a point is from what an account has of its stream. */
export type Distance = (account: Account) => number;

export class Accounts {
  readonly fingerprint: Account['resource'];
  /** The report's own account under each start time. */
  readonly byStart = new Map<number | undefined, Account>();
  /** The ids of the writers that share a start with the report, and cannot have sent it. */
  readonly rivalIds = new Set<number>();
  /** By start and stream. See `Twins.placesOf`. */
  private readonly places = new Map<number | undefined, Map<number, Account[]>>();
  private readonly written = new Map<Account, { start: number | undefined; streams: Set<number> }>();

  constructor(
    private readonly ledger: Ledger,
    private readonly resource: Attributes,
    private readonly starts: StreamStarts,
  ) {
    this.fingerprint = fingerprintOf(resource);
  }

  get isAnyWritten(): boolean {
    return this.written.size > 0;
  }

  private keyOf(start: number | undefined): string {
    return pageKey(this.resource, start);
  }

  *find(starts: Set<number>): Steps {
    const unstarted = this.latest(undefined);
    if (unstarted) this.byStart.set(undefined, unstarted);
    const equalsByStart = new Map<number, Account[]>();
    for (const start of starts) {
      const equals = this.ledger.equals(this.keyOf(start), this.fingerprint);
      if (equals.length > 1 || equals[0]?.isShared) this.starts.contested.add(start);
      equalsByStart.set(start, equals);
      yield;
    }
    for (const [start, equals] of equalsByStart) yield this.findAmong(equals, start);
    this.dropRelatives();
  }

  private findAmong(equals: Account[], start: number): void {
    const twins = new Twins(this.starts, start);
    const isOfOther = (account: Account): boolean => twins.ruleOut(account);
    const own =
      twins.likeliest(equals.filter((account) => !isOfOther(account))) ??
      this.ledger.relative(this.keyOf(start), this.fingerprint, this.starts.reportedAt, isOfOther);
    if (own) this.byStart.set(start, own);
    const others = equals.filter((account) => account !== own);
    if (others.length === 0) return;
    this.starts.contested.add(start);
    this.places.set(start, twins.placesOf(own ? [own, ...others] : others));
    for (const { id } of others.flatMap((other) => twins.rivalsIn(other))) this.rivalIds.add(id);
  }

  /** The account that was written last, for when starts tell no writers apart. */
  latest(start: number | undefined): Account | undefined {
    const key = this.keyOf(start);
    return (
      this.ledger.equals(key, this.fingerprint).at(-1) ??
      this.ledger.relative(key, this.fingerprint, this.starts.reportedAt)
    );
  }

  /**
   * An account of a similar resource is another writer's if it has only a start in common with this report, or if
   * this writer is found under its own resource, and so has not changed that.
   */
  private dropRelatives(): void {
    const name = nameOf(this.fingerprint);
    const started = [...this.byStart].filter(([start]) => start !== undefined);
    const relatives = started.filter(([, { resource }]) => nameOf(resource) !== name);
    if (relatives.length === 0) return;
    const own = new Set(
      started.flatMap(([, { resource, writer }]) => (nameOf(resource) === name ? writer.id : [])),
    );
    for (const [start, account] of relatives) {
      const isOfOther = own.size > 0 ? !own.has(account.writer.id) : shareNothing(this.starts, account);
      if (isOfOther) this.byStart.delete(start);
    }
  }

  /**
   * The account for a start time, or for one of its streams, which is then written with this request. If the stream
   * may be in several, it is the one at the least `distance`.
   */
  write(writer: Writer, start: number | undefined, stream?: number, distance?: Distance): Account {
    const places = (stream !== undefined && this.places.get(start)?.get(stream)) || [];
    const distances = places.map((place) => (places.length > 1 && distance ? distance(place) : 0));
    const nearest = places[distances.indexOf(Math.min(...distances))];
    const account = nearest ?? ensure(this.byStart, start, () => this.newAccount(writer));
    account.id ??= account.writer.id;
    const { streams } = ensure(this.written, account, () => ({ start, streams: new Set<number>() }));
    if (stream === undefined || start === undefined || INSTANCE in this.resource) return account;
    // A total that is pooled with a twin's stays with its holder, who would else be turned out of its own account.
    const isLodger = account !== this.byStart.get(start) && account.isShared && stream in account.totals;
    if (!isLodger) streams.add(stream);
    return account;
  }

  /** Its id differs from that of a twin's account, even if both workers have been taken for one writer. */
  private newAccount(writer: Writer): Account {
    const id = hashText(JSON.stringify([writer.id, writer.marks, this.starts.reportedAt]));
    return { id, resource: this.fingerprint, writer, totals: {} };
  }

  isFull(start: number | undefined): boolean {
    return this.ledger.isFull(this.keyOf(start));
  }

  remove(start: number): void {
    this.ledger.remove(this.keyOf(start), this.byStart.get(start) as Account);
  }

  /** Gives the ledger every account that was written. */
  *keep(writer: Writer): Steps {
    for (const [account, { start, streams }] of this.written) {
      account.resource = this.fingerprint;
      handOver(account, writer, streams);
      this.ledger.keep(this.keyOf(start), account);
      yield;
    }
  }
}
