// Requests about what the reader has chosen: the project, the period and the filters.
import { type Entry, get, type Parameters, Refused } from './api.js';
import { periodParameters } from './period.js';
import { currentView } from './view.js';

export function scopeOf(project: string): Parameters {
  return { project, ...periodParameters(), where: currentView().where };
}

/** Asks about one metric. What is given is added to the scope, or replaces a part of it. */
export class MetricScope {
  constructor(
    private readonly project: string,
    readonly name: string,
  ) {}

  get parameters(): Parameters {
    return { ...scopeOf(this.project), name: this.name };
  }

  /** One name may stand for metrics of several kinds and units. Without `wanted`, the first is taken. */
  async entries(more: Parameters, wanted?: Pick<Entry, 'unit'> & { kind: string }): Promise<Entry[]> {
    const { series } = await get<{ series: Entry[] }>('query', { ...this.parameters, ...more });
    const chosen = wanted ?? series[0];
    return series.filter(({ kind, unit }) => kind === chosen.kind && unit === chosen.unit);
  }
}

/** An answer that costs much and changes slowly. It is asked for again when it is old, or the question is another. */
export class Seldom<Answer> {
  private kept: { question: string; at: number; answer: Answer } | undefined;

  constructor(private readonly millis: number) {}

  async get(about: unknown, ask: () => Promise<Answer>): Promise<Answer> {
    const question = JSON.stringify(about);
    if (this.kept?.question === question && performance.now() - this.kept.at < this.millis)
      return this.kept.answer;
    const answer = await ask();
    this.kept = { question, at: performance.now(), answer };
    return answer;
  }
}

/** For `catch`: a query that is too large costs its own card, and not the page. */
export function tooLarge(error: unknown): Refused {
  if (error instanceof Refused && error.status === 422) return error;
  throw error;
}
