import { ensure } from '../../util/maps';
import { Refusal } from '../http/refusal';
import { LIMITS } from '../limits';
import { HOUR } from '../windows';

/** The series of a project that this server has heard within the last hour or two, as hashes. */
class LiveSeries {
  private current = new Set<number>();
  /** Those of the hour before that have not been heard since. */
  private earlier = new Set<number>();

  get size(): number {
    return this.current.size + this.earlier.size;
  }

  /** Whether the series is live. If so, it stays so. */
  hear(hash: number): boolean {
    if (this.current.has(hash)) return true;
    if (!this.earlier.delete(hash)) return false;
    this.current.add(hash);
    return true;
  }

  add(hash: number): void {
    this.current.add(hash);
  }

  age(): void {
    this.earlier = this.current;
    this.current = new Set();
  }
}

export class LiveProjects {
  private readonly projects = new Map<string, LiveSeries>();
  private agedAt = Date.now();

  get seriesCount(): number {
    return [...this.projects.values()].reduce((sum, live) => sum + live.size, 0);
  }

  of(project: string): LiveSeries {
    for (let hours = 0; hours < 2 && Date.now() - this.agedAt >= HOUR; hours++) {
      this.agedAt = hours === 0 ? this.agedAt + HOUR : Date.now();
      for (const [name, live] of this.projects) {
        live.age();
        if (live.size === 0) this.projects.delete(name);
      }
    }
    if (this.projects.size >= LIMITS.projects && !this.projects.has(project)) {
      throw new Refusal(429, 'TooManyProjects', `This server takes at most ${LIMITS.projects} projects`);
    }
    return ensure(this.projects, project, () => new LiveSeries());
  }
}
