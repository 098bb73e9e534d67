// "What is slow?" One pass finds where the slowest requests begin, and a second counts who has them.
import { metricKey, type PartialAggregate } from '../../aggregate/aggregate';
import type { AttributeValue } from '../../aggregate/attributes';
import { binIndex, lowerBound } from '../../sketch/mapping';
import type { Sketch } from '../../sketch/sketch';
import { ensure } from '../../util/maps';
import { keptSince } from '../windows';
import { type Effort, OutOfRoom } from './effort';
import { bytesOfKey } from './memory';
import { Query } from './query';
import type { Detail, Range } from './range';
import { type List, projectOf, type Reading } from './reading';
import { evidenceOf, isSuspect, type Tally } from './suspects';
import { selectionOf } from './where';

/** The stock exponential histogram is finer than this, and explicit buckets are coarser. */
const COARSE_ACCURACY = 0.1;
const MAX_CAUSES = 10;
const CANDIDATE_BYTES = 80;

interface Candidate extends Tally {
  key: string;
  value: AttributeValue;
}

/** `/api/v1/slow`: the attribute values that hold more than their share of a histogram's slowest values. */
export async function* findSlow(reading: Reading): List {
  const { parameters, reader } = reading;
  const metric = { project: projectOf(reading), name: parameters.required('name') };
  const selection = selectionOf(parameters);
  const { tier } = selection;
  const range = { ...parameters.range(tier), step: undefined };
  const quantile = parameters.quantile(0.99);
  const counts = ({ kind, sketch }: PartialAggregate): boolean => {
    if (kind === 'histogram' && !sketch) parameters.warn('series that came with no buckets are left out');
    return kind === 'histogram' && sketch !== undefined;
  };

  // One name may stand for histograms of several units.
  const tails = new Map<string, Tail>();
  const none = {};
  const groupOf = (series: PartialAggregate) => (counts(series) ? none : undefined);
  await new Query(reader, { metric, detail: tier, range, selection, groupOf }).each(({ aggregate }) => {
    const { unit, sketch } = aggregate;
    if (sketch && sketch.relativeAccuracy > COARSE_ACCURACY)
      parameters.warn(
        'some senders have coarse buckets, which cannot tell their slow requests: the causes may be wrong',
      );
    if (sketch?.count)
      tails.set(metricKey(aggregate), new Tail(unit, thresholdOf(sketch, quantile), reader.effort));
  });
  await reader.range(metric, finestDetail(reading, range, tier), range, selection).each((aggregate) => {
    if (counts(aggregate)) tails.get(metricKey(aggregate))?.add(aggregate);
  });

  for (const tail of tails.values()) {
    const { unit, threshold, all } = tail;
    const causes = await tail.causes();
    yield { name: metric.name, unit, start: range.from, end: range.to, threshold, ...all, causes };
  }
  return undefined;
}

/** Hosts are candidates too, unless they were not kept for all of the range. */
function finestDetail({ parameters, retention, hostRetention }: Reading, range: Range, tier: Detail): Detail {
  const areHostsKept =
    hostRetention['1h'] >= retention['1h'] || range.from >= keptSince('1h', hostRetention, Date.now());
  if (areHostsKept || tier === 'hosts') return 'hosts';
  parameters.warn('hosts are not compared, since the range begins before --host-retention');
  return tier;
}

/**
 * The value above which a request is slow. It is an edge of the quantile's bin, so that no series has a bin on both
 * sides of it. Where that bin has most of the slow requests, as when many end at one timeout, it is the lower edge.
 */
function thresholdOf(sketch: Sketch, quantile: number): number {
  const value = sketch.quantile(quantile);
  if (value <= 0) return value;
  const bin = binIndex(value, sketch.scale);
  const [lower, upper] = [bin, bin + 1].map((index) =>
    Math.min(lowerBound(index, sketch.scale), Number.MAX_VALUE),
  );
  const [withBin, withoutBin] = [lower, upper].map((edge) => sketch.count - sketch.countBelow(edge));
  const wanted = (1 - quantile) * sketch.count;
  const isCloserWithBin = withBin / wanted < wanted / withoutBin;
  return isCloserWithBin && withBin < sketch.count ? lower : upper;
}

/** Counts the requests and the slow ones, in all and for each value of each attribute. */
class Tail {
  readonly all: Tally = { count: 0, slow: 0 };
  /** By key and by the value's text, since `where` takes 200 and "200" for one. */
  private readonly candidates = new Map<string, Map<string, Candidate>>();
  private candidateCount = 0;

  constructor(
    readonly unit: string,
    readonly threshold: number,
    private readonly effort: Effort,
  ) {}

  add({ sketch, attributes }: PartialAggregate): void {
    if (!sketch) return;
    const slow = sketch.count - sketch.countBelow(this.threshold);
    const candidates = Object.keys(attributes).map((key) => this.candidate(key, attributes[key]));
    for (const tally of [this.all, ...candidates]) {
      tally.count += sketch.count;
      tally.slow += slow;
    }
  }

  /** The strongest first. */
  async causes(): Promise<Candidate[]> {
    const suspects: Candidate[] = [];
    for (const [key, values] of this.candidates) {
      await this.addAbsence(key, values);
      await this.effort.each(values.values(), (candidate) => {
        if (isSuspect(candidate, this.all, this.candidateCount)) suspects.push(candidate);
      });
    }
    return suspects.sort((a, b) => evidenceOf(b, this.all) - evidenceOf(a, this.all)).slice(0, MAX_CAUSES);
  }

  /** The requests without a key, as those that match no route, count as its empty value. So they do in `where`. */
  private async addAbsence(key: string, values: Map<string, Candidate>): Promise<void> {
    const absent = { ...this.all };
    await this.effort.each(values.values(), ({ count, slow }) => {
      absent.count -= count;
      absent.slow -= slow;
    });
    if (absent.count < 1) return;
    const empty = this.candidate(key, '');
    empty.count += absent.count;
    empty.slow += absent.slow;
  }

  private candidate(key: string, value: AttributeValue): Candidate {
    const text = String(value);
    const values = ensure(this.candidates, key, () => new Map<string, Candidate>());
    return ensure(values, text, () => {
      this.candidateCount++;
      this.effort.held.heap += bytesOfKey(key + text) + CANDIDATE_BYTES;
      if (this.effort.isOverLimit)
        throw new OutOfRoom('select fewer series with where, or use a shorter range');
      return { key, value, count: 0, slow: 0 };
    });
  }
}
