import type { PartialAggregate } from '../aggregate/aggregate';

export class OverBudget extends Error {}

/** A table of keys grows by being copied, which cannot be paused. No protocol has an object with nearly so many. */
export const MAX_KEYS = 50_000;

export function checkKeys(count: number, maxKeys = MAX_KEYS): void {
  if (count > maxKeys) throw new OverBudget(`an object in it has more than ${maxKeys} keys`);
}

/** A list is made in one piece, which cannot be paused either. */
const MAX_ELEMENTS = 1_000_000;

export function checkElements(count: number): void {
  if (count > MAX_ELEMENTS) throw new OverBudget(`a list in it has more than ${MAX_ELEMENTS} elements`);
}

/** About what things take in memory, besides their texts and their bins. */
export const BYTES = {
  point: 600,
  standing: 200,
  exemplar: 250,
  container: 64,
  text: 24,
  element: 8,
  key: 96,
} as const;

/** A small body can ask for much memory: `{}` is an object, two values far apart are thousands of bins. */
export class MemoryBudget {
  private spent = 0;

  /** `draw` takes the memory from what all requests share, and throws if there is none. */
  constructor(
    private readonly what: string,
    private readonly maxBytes: number,
    private readonly draw?: (bytes: number) => void,
  ) {}

  /** Throws `OverBudget`, and spends nothing, if that is more than is left. */
  spend(bytes: number): void {
    if (this.spent + bytes > this.maxBytes)
      throw new OverBudget(`its ${this.what} take more than ${this.maxBytes} bytes`);
    this.draw?.(bytes);
    this.spent += bytes;
  }

  /** For all of a point but its attributes. */
  spendOn(aggregate: PartialAggregate): PartialAggregate {
    const { name, unit, sketch, standings, exemplars } = aggregate;
    const ofStandings = BYTES.standing * (standings?.size ?? 0);
    const ofExemplars = BYTES.exemplar * (exemplars?.length ?? 0);
    this.spend(BYTES.point + name.length + unit.length + (sketch?.binBytes ?? 0) + ofStandings + ofExemplars);
    return aggregate;
  }
}

/** What one request may take: first as parsed values, and then as aggregates. */
export interface Budgets {
  values: MemoryBudget;
  points: MemoryBudget;
}

/** For an attribute's key or value, which is repeated in the key of each series that has it. */
export function bytesOfWord(word: unknown): number {
  if (Array.isArray(word)) return word.reduce((sum, item) => sum + bytesOfWord(item), BYTES.container);
  return BYTES.element + (typeof word === 'string' ? word.length : 0);
}
