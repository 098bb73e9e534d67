// Different metrics and series can come out with one name on /metrics. The one that was served first keeps it.
import { hashText } from '../../util/text';
import type { Store } from '../store/store';
import { DAY } from '../windows';
import type { Effort } from './effort';

/** Claims are kept in this many notes, so that a new series rewrites only a part of them. */
const PAGES = 16;
const MAX_CLAIMS_A_PAGE = 25_000;
/** A name that nothing has asked for in this many days is free again. */
const KEPT_DAYS = 30;
const CLAIM_BYTES = 60;

/** A claim is one small integer, which takes no memory of its own: a hash of its owner, and the day of its last use. */
const DAYS = 2 ** 10;
const OWNERS = 2 ** 20;
const claimOf = (owner: number, day: number): number => (owner * DAYS + day) | 0;
const ownerOf = (claim: number): number => Math.floor(claim / DAYS);
const hashOfOwner = (owner: string): number => hashText(owner) % OWNERS;

/** As it is stored, a page is base64 of these pairs: the hash of a name as a float, and its claim. */
const STORED_BYTES = 12;

interface Page {
  claims: Map<number, number>;
  hasChanged: boolean;
}

/** Who has which name. It is in the store, so it holds across restarts and for all servers of a cluster. */
export class Claims {
  private readonly pages: Page[] = [];
  private readonly today = Math.floor(Date.now() / DAY) % DAYS;

  /** `scope` is the project that is scraped, or `*` for all. */
  constructor(
    private readonly store: Store,
    private readonly scope: string,
    private readonly effort: Effort,
  ) {}

  async load(): Promise<void> {
    for (let at = 0; at < PAGES; at++) {
      const stored = Buffer.from((await this.store.note(this.noteKey(at))) ?? '', 'base64');
      const claims = new Map<number, number>();
      for (let offset = 0; offset + STORED_BYTES <= stored.length; offset += STORED_BYTES)
        claims.set(stored.readDoubleLE(offset), stored.readInt32LE(offset + 8));
      this.pages.push({ claims, hasChanged: false });
      this.effort.held.heap += claims.size * CLAIM_BYTES;
      await this.effort.pause();
    }
  }

  has(name: string): boolean {
    const hash = hashText(name);
    return this.pages[hash % PAGES].claims.has(hash);
  }

  /** Gives all of these names to the owner, or none if another has one. That one then keeps it for longer. */
  take(names: readonly string[], owner: string): boolean {
    const ours = hashOfOwner(owner);
    const hashes = names.map(hashText);
    let isFree = true;
    for (const hash of hashes) {
      const claim = this.pages[hash % PAGES].claims.get(hash);
      if (claim === undefined || ownerOf(claim) === ours) continue;
      this.renew(hash, ownerOf(claim));
      isFree = false;
    }
    if (isFree) for (const hash of hashes) this.renew(hash, ours);
    return isFree;
  }

  async save(): Promise<void> {
    for (const [at, { claims, hasChanged }] of this.pages.entries()) {
      if (!hasChanged) continue;
      let kept = [...claims].filter(([, claim]) => this.ageOf(claim) <= KEPT_DAYS);
      if (kept.length > MAX_CLAIMS_A_PAGE)
        kept = kept.sort(([, a], [, b]) => this.ageOf(a) - this.ageOf(b)).slice(0, MAX_CLAIMS_A_PAGE);
      const stored = Buffer.alloc(kept.length * STORED_BYTES);
      kept.forEach(([hash, claim], index) => {
        stored.writeDoubleLE(hash, index * STORED_BYTES);
        stored.writeInt32LE(claim, index * STORED_BYTES + 8);
      });
      await this.store.setNote(this.noteKey(at), stored.toString('base64'));
      await this.effort.pause();
    }
  }

  private renew(hash: number, owner: number): void {
    const page = this.pages[hash % PAGES];
    const claim = claimOf(owner, this.today);
    if (page.claims.get(hash) === claim) return;
    page.claims.set(hash, claim);
    page.hasChanged = true;
  }

  /** In days. It is negative where another server's clock is ahead. */
  private ageOf(claim: number): number {
    return ((this.today - (claim % DAYS) + DAYS * 1.5) % DAYS) - DAYS / 2;
  }

  private noteKey(page: number): string {
    return `exposed ${this.scope} ${page}`;
  }
}
