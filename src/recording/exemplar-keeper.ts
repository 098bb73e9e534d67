import { type Exemplar, keptExemplars } from '../aggregate/exemplars';

/** The 4th, 16th, 64th… value of a window is taken whatever its size, so a quiet series sends few ids. */
const SAMPLING_FACTOR = 4;

/** Chooses one series' exemplars for one window. */
export class ExemplarKeeper {
  private seen = 0;
  private nextSampleAt = SAMPLING_FACTOR;
  private slowestValue = -Infinity;
  private slowest: Exemplar | undefined = undefined;
  private samples: Exemplar[] | undefined = undefined;

  /** Counts a value, and says whether it would be kept if it has a trace. */
  wants(value: number): boolean {
    return ++this.seen >= this.nextSampleAt || value > this.slowestValue;
  }

  /** For the value that was just wanted. */
  keep(exemplar: Exemplar): void {
    if (exemplar.value > this.slowestValue) {
      this.slowestValue = exemplar.value;
      this.slowest = exemplar;
    }
    if (this.seen < this.nextSampleAt) return;
    this.nextSampleAt = this.seen * SAMPLING_FACTOR;
    this.samples ??= [];
    this.samples.push(exemplar);
  }

  /** Ends the window. */
  take(): readonly Exemplar[] | undefined {
    const { slowest, samples = [] } = this;
    this.seen = 0;
    this.nextSampleAt = SAMPLING_FACTOR;
    this.slowestValue = -Infinity;
    this.slowest = this.samples = undefined;
    return slowest && keptExemplars([slowest, ...samples]);
  }
}
