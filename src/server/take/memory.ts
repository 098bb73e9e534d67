import { type Budgets, MemoryBudget } from '../../encoding/budget';
import { Refusal } from '../http/refusal';
import { LIMITS } from '../limits';

/** A request that has taken no more than this is a usual one, and may use the reserve. */
const SMALL_BYTES = 2 * 1024 * 1024;
/** So that large requests do not shut out the usual ones. */
const RESERVE_BYTES = 32 * 1024 * 1024;

/** The memory of one request. */
export interface Loan extends Budgets {
  /** For what counts against no limit of the request itself. Throws a refusal if the server has no room now. */
  draw(bytes: number): void;
}

/** The memory for what is decoded, which all requests share. */
export class SharedMemory {
  private used = 0;

  /** What the work draws is given back when it ends. */
  async lend<T>(work: (loan: Loan) => Promise<T>): Promise<T> {
    let drawn = 0;
    const draw = (bytes: number): void => {
      const room = LIMITS.decodedBytesInFlight - (drawn + bytes > SMALL_BYTES ? RESERVE_BYTES : 0);
      if (this.used + bytes > room) throw new Refusal(503, 'Busy', 'Too many requests are being decoded');
      this.used += bytes;
      drawn += bytes;
    };
    const values = new MemoryBudget('values', LIMITS.parsedBytes, draw);
    const points = new MemoryBudget('points and bins', LIMITS.decodedBytes, draw);
    try {
      return await work({ values, points, draw });
    } finally {
      this.used -= drawn;
    }
  }
}
