import { Refusal } from '../http/refusal';
import type { Log } from '../log';

/** The store has no room for a write. The message has the cause and the cure, and is fit for any client. */
export class StoreFull extends Refusal {
  constructor(message: string) {
    super(503, 'StoreFull', message);
  }
}

/** Whether a store is full. The log hears when that begins and when it ends. */
export class Fullness {
  refusal: StoreFull | undefined;
  private refusedAt = -Infinity;

  constructor(private readonly log: Log) {}

  get millisSinceRefusal(): number {
    return performance.now() - this.refusedAt;
  }

  begin(refusal: StoreFull): void {
    if (!this.refusal) this.log.problem('error', 'full', refusal.message, { code: refusal.code });
    this.refusal = refusal;
    this.refusedAt = performance.now();
  }

  end(): void {
    if (this.refusal) this.log.info('the store has room again');
    this.refusal = undefined;
  }
}
