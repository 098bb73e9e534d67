import { type PartialAggregate, streamKey } from '../aggregate/aggregate';

/** How long what was learnt holds. A backend's rules may change, and a refusal may have had another cause. */
const MEMORY_MILLIS = 300_000;
const MAX_SUSPECTS = 10_000;
/** A backend that refuses this many requests in a row is not after one series. */
const MAX_REFUSALS_IN_A_ROW = 100;
/** It may be after one metric, so metrics are told apart for longer. */
const MAX_REFUSALS_OF_METRICS = 200;
/** No backend is believed to take fewer points than this. */
const MIN_LIMIT = 10;
/** The series of a request that cannot be resent go in this many requests the next time. */
const GROUPS = 16;
/** How fast requests grow again after a refused series, whose neighbours are often refused too. */
const GROWTH = 4;

interface Suspect {
  /** It goes with at most this many like it. Those that are known to be refused may all go together. */
  company: number | 'refused';
  since: number;
}

/**
 * Chooses the size of each request, so that a series which the backend refuses costs no other, and no request has
 * more points than the backend takes. A request that fails is halved. If one series is left, that was the cause;
 * if both halves pass, it was the size.
 */
export class Sieve {
  private readonly suspects = new Map<string, Suspect>();
  private learnt: { limit: number; since: number } | undefined;
  /** The failed request that is being halved: how many of its points are left, and the most that passed at once. */
  private search: { left: number; passed: number } | undefined;
  private size = Infinity;
  private refusalsInARow = 0;
  private acceptedAt = -Infinity;

  constructor(private readonly maxPoints: number) {}

  get limit(): number {
    if (this.learnt && isOld(this.learnt)) this.learnt = undefined;
    return this.learnt?.limit ?? this.maxPoints;
  }

  get isSearching(): boolean {
    return this.search !== undefined || this.size < this.limit;
  }

  beginBatch(): void {
    this.refusalsInARow = 0;
    this.search = undefined;
    this.size = Infinity;
    for (const [key, suspect] of this.suspects) if (isOld(suspect)) this.suspects.delete(key);
  }

  /** How many of these points go into the next request. Suspects never go with others. */
  sizeOf(next: readonly PartialAggregate[]): number {
    const size = Math.min(next.length, this.size, this.search?.left ?? Infinity);
    if (this.suspects.size === 0 || size === 0) return size;
    const company = this.suspectOf(next[0])?.company;
    const most = company === 'refused' ? next.length : Math.min(size, company ?? size);
    let alike = 1;
    while (alike < most && this.suspectOf(next[alike])?.company === company) alike++;
    return alike;
  }

  areRefused(points: readonly PartialAggregate[]): boolean {
    return points.every((point) => this.suspectOf(point)?.company === 'refused');
  }

  /** Whether these failed before, and the backend has taken others since. */
  failAlone([first]: readonly PartialAggregate[]): boolean {
    return this.acceptedAt > (this.suspectOf(first)?.since ?? Infinity);
  }

  /** The backend took a request, apart from `rejected` of its points. */
  accepted(points: readonly PartialAggregate[], rejected: number): void {
    if (points.length === 0) return;
    this.refusalsInARow = 0;
    this.acceptedAt = performance.now();
    if (this.suspects.size > 0) for (const point of points) this.suspects.delete(streamKey(point));
    // It may have taken as many as it can. If it rejects some of that many too, the size was not the cause.
    if (rejected > 0) this.learn(this.learnt ? this.maxPoints : points.length - rejected);
    const { search } = this;
    if (!search) {
      this.size *= GROWTH;
      return;
    }
    search.left -= points.length;
    search.passed = Math.max(search.passed, points.length);
    if (search.left > 0) return;
    this.learn(search.passed);
    this.search = undefined;
  }

  /** The backend refused a request whole. True if its points are to be sent again, in smaller requests. */
  refused(points: readonly PartialAggregate[]): boolean {
    if (this.areRefused(points)) return false;
    const isOneMetric = points.every(({ name }) => name === points[0].name);
    if (++this.refusalsInARow <= (isOneMetric ? MAX_REFUSALS_IN_A_ROW : MAX_REFUSALS_OF_METRICS))
      return this.halve(points);
    this.search = undefined;
    this.size = Infinity;
    return false;
  }

  /** False if there is only one series, which is then known to be refused. */
  halve(points: readonly PartialAggregate[]): boolean {
    this.size = Math.ceil(points.length / 2);
    this.search = points.length > 1 ? { left: points.length, passed: 0 } : undefined;
    if (points.length === 1) this.suspect(points, 'refused');
    return points.length > 1;
  }

  /** A request failed and cannot be resent, so the search goes on with the next values of its series. */
  lost(points: readonly PartialAggregate[]): void {
    this.search = undefined;
    if (this.areRefused(points)) return;
    this.suspect(points, points.length === 1 ? 'refused' : Math.ceil(points.length / GROUPS));
  }

  private learn(limit: number): void {
    if (limit >= MIN_LIMIT) this.learnt = { limit, since: performance.now() };
  }

  private suspect(points: readonly PartialAggregate[], company: Suspect['company']): void {
    const suspect = { company, since: performance.now() };
    for (const key of points.map(streamKey))
      if (this.suspects.size < MAX_SUSPECTS || this.suspects.has(key)) this.suspects.set(key, suspect);
  }

  private suspectOf(point: PartialAggregate): Suspect | undefined {
    return this.suspects.get(streamKey(point));
  }
}

function isOld({ since }: { since: number }): boolean {
  return performance.now() - since > MEMORY_MILLIS;
}
