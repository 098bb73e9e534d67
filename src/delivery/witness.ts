import type { Batch } from '../aggregate/batch';
import type { Task } from '../util/tasks';
import { asFailure, CutOff, ServerFault } from './failure';
import type { Parts } from './parts';

/** After this many points that the backend did not take either, the whole batch may be of refused series. */
const MAX_MISSES = 3;

/**
 * - `works`: it took a point.
 * - `answers`: it took an empty request, as some do even while their storage is down.
 */
export type Health = 'works' | 'answers' | 'down';

interface Line {
  /** Sends outside the order and the counts of the batch. Throws as a sink does. */
  send(batch: Batch): Task<unknown>;
  /** Whether these points count once, in however many requests they are sent. */
  canRepeat(batch: Batch): Task<boolean>;
}

/** A 500 may mean an outage, or that the backend chokes on a series. Another request, which does no harm, tells which. */
export class Witness {
  /** One point that the backend has taken. */
  private known: Batch | undefined;
  private misses = 0;

  constructor(private readonly line: Line) {}

  accepted(part: Batch): void {
    if (part.aggregates.length > 0) this.known = { ...part, aggregates: part.aggregates.slice(0, 1) };
    this.misses = 0;
  }

  *health(parts: Parts): Task<Health> {
    const point = this.known ?? (yield* parts.at(Math.floor(Math.random() * parts.total), 1));
    if ((this.known || parts.total > 1) && (yield* this.line.canRepeat(point))) {
      const error = yield* this.errorOf(point);
      if (!error) {
        this.accepted(point);
        return 'works';
      }
      // It may have become too old for the backend.
      if (asFailure(error).kind === 'refused') this.known = undefined;
      if (this.known || ++this.misses < MAX_MISSES) return 'down';
    }
    const error = yield* this.errorOf(yield* parts.at(0, 0));
    return !error || asFailure(error).kind === 'refused' ? 'answers' : 'down';
  }

  /** Throws while the backend answers 500 even to an empty request. */
  *expectAnswer(parts: Parts): Task {
    const error = yield* this.errorOf(yield* parts.at(0, 0));
    if (error instanceof ServerFault) throw error;
  }

  private *errorOf(batch: Batch): Task<unknown> {
    try {
      yield* this.line.send(batch);
      return undefined;
    } catch (error) {
      if (error instanceof CutOff) throw error;
      return error;
    }
  }
}
