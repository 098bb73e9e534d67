// A bin's value has 17 digits, of which three mean something.
import { DEFAULT_SCALE } from '../../sketch/limits';
import { binIndex, scaleAccuracy } from '../../sketch/mapping';
import type { Sketch } from '../../sketch/sketch';

/** How far a value may move, as a share of its accuracy. The default's 0.54% then stays within the promised 1%. */
const DEFAULT_SLACK = 0.8;
/** A chosen accuracy may have nothing to spare. */
const CHOSEN_SLACK = 0.01;
const DIGITS_OF_A_FLOAT = 17;

/** A value in another unit, without the noise of the product: 0.0041 s is 4.1 ms, and not 4.1000000000000005. */
export function converted(value: number, factor: number): number {
  if (factor === 1) return value;
  const product = value * factor;
  const short = Number(product.toPrecision(10));
  return short === Number(product.toPrecision(15)) ? short : product;
}

/** How to write the values of `expand(sketch)`, times `factor`. The min and the max stay exact. */
export function shortener(sketch: Sketch, factor: number): (value: number) => number {
  const { min, max, scale } = sketch;
  const tolerance = scaleAccuracy(scale) * (scale === DEFAULT_SCALE ? DEFAULT_SLACK : CHOSEN_SLACK);
  // Seconds may be whole, or else whole milliseconds.
  const wholeIn = [...new Set([1, factor])].find((unit) => looksWhole(sketch, unit));
  return (value) => {
    if (value === min || value === max) return converted(value, factor);
    if (wholeIn) return converted(wholeInBin(value, scale, wholeIn) ?? value, factor / wholeIn);
    return shortest(value * factor, tolerance);
  };
}

/** A sketch does not keep its values, but fractions would show in its exact statistics or in its bins. */
function looksWhole(sketch: Sketch, unit: number): boolean {
  const { min, max, sum, scale } = sketch;
  const isWhole = (value: number): boolean => Number.isInteger(Number((value * unit).toPrecision(12)));
  return (
    [min, max, sum].every(isWhole) &&
    sketch.bins().every(([value]) => wholeInBin(value, scale, unit) !== undefined)
  );
}

/** The whole number nearest to `value * unit` that falls into the bin of `value`. */
function wholeInBin(value: number, scale: number, unit: number): number | undefined {
  if (value === 0) return 0;
  const exact = Math.abs(value) * unit;
  const bin = binIndex(Math.abs(value), scale);
  const whole = [Math.round(exact), Math.floor(exact), Math.ceil(exact)].find(
    (each) => each > 0 && binIndex(each / unit, scale) === bin,
  );
  return whole && whole * Math.sign(value);
}

function shortest(value: number, tolerance: number): number {
  for (let digits = 1; digits < DIGITS_OF_A_FLOAT; digits++) {
    const short = Number(value.toPrecision(digits));
    if (Math.abs(short - value) <= Math.abs(value) * tolerance) return short;
  }
  return value;
}
