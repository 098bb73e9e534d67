// Which series count against a project's limit: those that a live writer has sent within the last hour or two.
import { isSameMetric, type Metric, metricKey } from '../../aggregate/aggregate';
import type { Source } from '../../aggregate/batch';
import { intervalOf, overdueAt, type Pace, paceAfter } from '../../aggregate/writer';
import { ensure } from '../../util/maps';
import { hashText } from '../../util/text';
import { Refusal } from '../http/refusal';
import { LIMITS } from '../limits';
import { HOUR, MINUTE } from '../windows';

/** A writer, with the series whose places it holds. A series that several write is held by one of them. */
export interface Holder {
  instance: string;
  /** When it is taken to have ended, by our clock. */
  until: number;
  pace: Pace | undefined;
  hashes: Set<number>;
}

/** A request has few metrics and few sets of attributes for its points, so each of those is hashed once. */
export class SeriesHashes {
  private readonly ofAttributes = new Map<string, number>();
  private metric: Metric | undefined;
  private ofMetric = 0;

  of(metric: Metric, attributesJson: string): number {
    if (!(this.metric && isSameMetric(this.metric, metric))) {
      this.metric = metric;
      this.ofMetric = hashText(metricKey(metric));
    }
    return this.ofMetric + ensure(this.ofAttributes, attributesJson, () => hashText(attributesJson));
  }
}

/** The series of a project, as hashes. */
export class LiveSeries {
  private current = new Map<number, Holder>();
  /** Those of the hour before that have not been heard since. */
  private earlier = new Map<number, Holder>();
  private readonly holders = new Map<string, Holder>();
  /** No holder ends before this. */
  private nextEndAt = Infinity;

  get size(): number {
    return this.current.size + this.earlier.size;
  }

  /** Notes that a writer reports. Of those that do not name themselves, no end is known. */
  holderFor({ instance, intervalMillis, hasEnded }: Source, now: number): Holder {
    const holder = this.holders.get(instance) ?? {
      instance,
      until: Infinity,
      pace: undefined,
      hashes: new Set(),
    };
    if (instance === '') return holder;
    holder.pace = paceAfter(holder.pace, now);
    holder.until = hasEnded ? -Infinity : overdueAt(now, intervalMillis ?? intervalOf(holder.pace));
    this.nextEndAt = Math.min(this.nextEndAt, holder.until);
    return holder;
  }

  has(hash: number): boolean {
    return this.current.has(hash) || this.earlier.has(hash);
  }

  /** Lets the series keep its place. False if it has none. */
  renew(hash: number, writer: Holder, now: number): boolean {
    const heard = this.current.get(hash);
    if (heard && (heard === writer || heard.until > now)) return true;
    if (!heard && !this.earlier.has(hash)) return false;
    this.hold(hash, writer, now);
    return true;
  }

  /** Gives the series a place, or lets it keep the one that it has. */
  hold(hash: number, writer: Holder, now: number): void {
    const heard = this.current.get(hash);
    if (heard && (heard === writer || heard.until > now)) return;
    // Two requests of a new writer may each have made one.
    const holder = ensure(this.holders, writer.instance, () => writer);
    (heard ?? this.earlier.get(hash))?.hashes.delete(hash);
    this.earlier.delete(hash);
    this.current.set(hash, holder);
    holder.hashes.add(hash);
    this.nextEndAt = Math.min(this.nextEndAt, holder.until);
  }

  /** Frees the places of writers that have ended, but not yet of the one whose last request is being taken. */
  reclaim(now: number, reporting?: Holder): void {
    // A full project asks for each resource of each request.
    if (now < this.nextEndAt && reporting) return;
    this.nextEndAt = Infinity;
    for (const [instance, { until, hashes }] of this.holders) {
      if ((until > now && hashes.size > 0) || instance === reporting?.instance) {
        this.nextEndAt = Math.min(this.nextEndAt, until);
        continue;
      }
      for (const hash of hashes) if (!this.current.delete(hash)) this.earlier.delete(hash);
      hashes.clear();
      this.holders.delete(instance);
    }
  }

  age(): void {
    for (const [hash, holder] of this.earlier) holder.hashes.delete(hash);
    this.earlier = this.current;
    this.current = new Map();
  }
}

export class LiveProjects {
  private readonly projects = new Map<string, LiveSeries>();
  private agedAt = Date.now();
  private reclaimedAt = Date.now();

  get seriesCount(): number {
    let count = 0;
    for (const live of this.projects.values()) count += live.size;
    return count;
  }

  of(project: string): LiveSeries {
    this.forgetOld(Date.now());
    if (this.projects.size >= LIMITS.projects && !this.projects.has(project)) {
      throw new Refusal(429, 'TooManyProjects', `This server takes at most ${LIMITS.projects} projects`);
    }
    return ensure(this.projects, project, () => new LiveSeries());
  }

  private forgetOld(now: number): void {
    if (Math.abs(now - this.reclaimedAt) < MINUTE) return;
    this.reclaimedAt = now;
    const hours = Math.floor((now - this.agedAt) / HOUR);
    this.agedAt += hours * HOUR;
    for (const [name, live] of this.projects) {
      for (let left = Math.min(hours, 2); left > 0; left--) live.age();
      live.reclaim(now);
      if (live.size === 0) this.projects.delete(name);
    }
  }
}
