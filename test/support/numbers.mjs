import assert from 'node:assert/strict';

export const sorted = (values) => Float64Array.from(values).sort();
export const exactQuantile = (ascending, q) => ascending[Math.floor(q * (ascending.length - 1))];
export const total = (values) => values.reduce((sum, value) => sum + value, 0);

export function assertNear(actual, expected, relative = 0.01, label = '') {
  assert.ok(
    Math.abs(actual - expected) <= Math.abs(expected) * relative,
    `${label} ${actual} is not within ${relative} of ${expected}`,
  );
}
