/** A seeded generator (mulberry32) with the distributions that tests and benchmarks draw from. */
export function seeded(seed) {
  let state = seed >>> 0;
  const uniform = () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return (((mixed ^ (mixed >>> 14)) >>> 0) + 0.5) / 2 ** 32;
  };
  const normal = () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());
  const below = (limit) => Math.floor(uniform() * limit);
  return {
    uniform,
    normal,
    below,
    pick: (items) => items[below(items.length)],
    shuffled: (items) =>
      items
        .map((item) => [uniform(), item])
        .sort(([a], [b]) => a - b)
        .map(([, item]) => item),
    /** Seconds: lognormal, with a median of 50 ms and a p99 of 512 ms. */
    latency: () => 0.05 * Math.exp(normal()),
  };
}

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
