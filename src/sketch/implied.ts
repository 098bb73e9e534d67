// Most series have very few values in a window. Their statistics then tell what the values were, and so the bins.
import { addValue, type Binned, signOf } from './bins';
import { DenseStore } from './dense-store';
import { binIndex } from './mapping';

/** Whether `addImpliedBins` would give exactly the bins that the sketch has. */
export function hasImpliedBins(sketch: Binned): boolean {
  const implied = impliedValues(sketch);
  if (!implied) return false;
  const { values, weight } = implied;
  const indexOf = (value: number): number => (value === 0 ? 0 : binIndex(Math.abs(value), sketch.scale));
  return values.every((value) => {
    const index = indexOf(value);
    const sharing = values.filter(
      (other) => Math.sign(other) === Math.sign(value) && indexOf(other) === index,
    );
    return (
      (value === 0 ? sketch.zeroCount : sketch[signOf(value)].countAt(index)) === sharing.length * weight
    );
  });
}

/** For a sketch that has its statistics and no bins. */
export function addImpliedBins(sketch: Binned): void {
  const implied = impliedValues(sketch);
  if (!implied) throw new Error('the bins do not follow from the statistics');
  const { min, max, scale, maxBins } = sketch;
  if (min > 0) {
    const [low, high] = [binIndex(min, scale), binIndex(max, scale)];
    if (high - low < maxBins) sketch.positive = DenseStore.borrowed(low, high);
  }
  for (const value of implied.values) addValue(sketch, value, implied.weight);
}

function impliedValues({ count, sum, min, max }: Binned): { values: number[]; weight: number } | undefined {
  if (min === max) return { values: [min], weight: count };
  if (count === 2) return { values: [min, max], weight: 1 };
  const middle = Math.min(Math.max(sum - min - max, min), max);
  return count === 3 && !Number.isNaN(middle) ? { values: [min, middle, max], weight: 1 } : undefined;
}
