// Decides which attribute values hold more than their share of the slow requests, and not by chance.

/** Some requests, and how many of them were slow. */
export interface Tally {
  count: number;
  slow: number;
}

/** The chance that anything is named when slowness has nothing to do with any attribute. */
const FALSE_ALARM_RATE = 0.01;
/** Fewer than these may be one user's bad moment, however unlikely chance makes them. */
const MIN_REQUESTS = 20;
const MIN_SLOW_REQUESTS = 5;
/** With millions of requests every small difference is certain. One is named only if it also matters. */
const MIN_SHARE_OF_SLOW = 0.05;
const MIN_TIMES_AS_OFTEN = 2;

/**
 * How much speaks against chance: a part gets this many slow requests by luck with a probability of at most
 * e^-evidence. That is Hoeffding's bound for drawing without replacement, so it holds for samples of any size.
 */
export function evidenceOf(part: Tally, all: Tally): number {
  const share = part.count / all.count;
  const shareOfSlow = part.slow / all.slow;
  if (!(shareOfSlow > share)) return 0;
  const term = (seen: number, expected: number): number => (seen > 0 ? seen * Math.log(seen / expected) : 0);
  return all.slow * (term(shareOfSlow, share) + term(1 - shareOfSlow, 1 - share));
}

/** Each of the candidates is another chance of a false alarm, so they share the rate (Bonferroni's rule). */
export function isSuspect(part: Tally, all: Tally, candidates: number): boolean {
  const rateElsewhere = (all.slow - part.slow) / (all.count - part.count);
  return (
    part.count >= MIN_REQUESTS &&
    part.slow >= Math.max(MIN_SLOW_REQUESTS, MIN_SHARE_OF_SLOW * all.slow) &&
    part.slow / part.count >= MIN_TIMES_AS_OFTEN * rateElsewhere &&
    evidenceOf(part, all) >= Math.log(candidates / FALSE_ALARM_RATE)
  );
}
