// Holds what the server answers and forwards against the model.
import { ALL_KEYS, kindOf, labelOf, sum } from './model.mjs';
import { timeOfDay } from './scenario.mjs';

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
const QUANTILES = [0.1, 0.5, 0.9, 0.99];
const PROMISED_ACCURACY = 0.01;
/** Floats that are added in another order differ by less than this part of their sum. */
const ROUNDING = 1e-9;

export class Disagreement extends Error {
  constructor(instrument, message) {
    super(message);
    this.instrument = instrument;
  }
}

const isNear = (got, exact, share) => Math.abs(got - exact) <= share * Math.abs(exact);

/** Each check is given `expect(what, isRight, got, wanted)`, an entry of the server's, and the model's. */
const CHECKS = {
  Counter(expect, got, wanted) {
    const total = sum(wanted?.points.flatMap(({ values }) => values) ?? []);
    expect('sum', (got?.sum ?? 0) === total, got?.sum, total);
  },
  UpDownCounter: checkLevel,
  Gauge(expect, got, wanted) {
    checkLevel(expect, got, wanted);
    const readings = wanted.points.flatMap((point) => point.readings ?? []);
    for (const name of readings.length > 0 ? ['min', 'max'] : []) {
      const exact = Math[name](...readings);
      expect(name, isNear(got[name], exact, ROUNDING), got[name], exact);
    }
  },
  Histogram(expect, got, wanted) {
    const points = wanted?.points.filter(({ values }) => values.length > 0) ?? [];
    const values = points.flatMap((point) => point.values).sort((a, b) => a - b);
    expect('count', (got?.count ?? 0) === values.length, got?.count, values.length);
    if (values.length === 0) return;
    expect('sum', isNear(got.sum, sum(values), ROUNDING), got.sum, sum(values));
    // Running totals do not always prove a window's extremes.
    const mayLackExtremes = points.some(({ writer }) => writer.sends === 'cumulative');
    for (const [name, exact] of Object.entries({ min: values[0], max: values.at(-1) }))
      expect(name, got[name] === exact || (mayLackExtremes && got[name] === undefined), got[name], exact);
    checkQuantiles(expect, got, points, values);
  },
};

function checkLevel(expect, got, wanted) {
  const isRight = got && wanted ? Math.abs(got.last - wanted.last) < ROUNDING : got === wanted;
  expect('last', isRight, got?.last, wanted?.last);
}

function checkQuantiles(expect, { quantiles, relativeAccuracy }, points, values) {
  const seen = points.flatMap((point) => point.seen ?? point.values);
  const [least, most] = [Math.min(...seen), Math.max(...seen)];
  const isFine = points.every(({ writer }) => writer.sends === 'sketches' || writer.buckets === 'fine');
  for (const q of QUANTILES) {
    const [got, exact] = [quantiles[q], values[Math.floor(q * (values.length - 1))]];
    expect(`quantile ${q}`, got >= least && got <= most, got, `from ${least} to ${most}`);
    if (relativeAccuracy !== 1)
      expect(
        `quantile ${q}`,
        isNear(got, exact, relativeAccuracy),
        got,
        `${exact} within ${relativeAccuracy}`,
      );
  }
  if (isFine)
    expect('relativeAccuracy', relativeAccuracy <= PROMISED_ACCURACY, relativeAccuracy, 'at most 1%');
}

function compare(instrument, source, by, entries, modelled) {
  const keyOf = (start, label) => `window ${timeOfDay(start)} {${label}}`;
  const got = new Map(entries.map((entry) => [keyOf(entry.start, labelOf(entry.attributes, by)), entry]));
  const wanted = new Map(modelled.map((entry) => [keyOf(entry.start, entry.label), entry]));
  if (got.size < entries.length) throw new Disagreement(instrument, `${source} has an entry twice`);
  for (const key of [...new Set([...got.keys(), ...wanted.keys()])].sort()) {
    const expect = (what, isRight, value, right) => {
      if (isRight) return;
      const message = `${instrument}, ${source}, ${key}: ${what} is ${value}, and the model has ${right}`;
      throw new Disagreement(instrument, message);
    };
    CHECKS[kindOf(instrument)](expect, got.get(key), wanted.get(key));
  }
}

export async function compareQueries(story, server, model, now) {
  const range = { from: Math.floor(story.from / HOUR - 1) * HOUR, to: Math.ceil(now / HOUR + 1) * HOUR };
  // Which series the server's limit folds is not promised, only that their merge stays right.
  const split = (keys) => (story.maxSeries ? [] : keys);
  const queries = [
    { step: story.isLong ? 5 * MINUTE : MINUTE, by: split(['route']) },
    { step: 5 * MINUTE, by: [] },
    { by: split(ALL_KEYS) },
  ];
  for (const name of story.instruments) {
    for (const { step, by } of queries) {
      const asked = { ...(step && { step: `${step / MINUTE}m` }), ...(by.length > 0 && { by }) };
      const entries = await server.query({ name, ...range, ...asked, q: QUANTILES });
      const modelled = model.query(name, { ...range, step, by }, now);
      compare(name, `query ${JSON.stringify(asked)}`, by, entries, modelled);
    }
  }
}

export function compareForwarded(story, server, model) {
  if (story.maxSeries) return;
  const withQuantiles = ({ sketch, ...aggregate }) => ({
    ...aggregate,
    quantiles: Object.fromEntries(QUANTILES.map((q) => [q, sketch?.quantile(q)])),
    relativeAccuracy: sketch?.relativeAccuracy,
  });
  for (const name of story.instruments) {
    const entries = server.forwarded.filter((aggregate) => aggregate.name === name).map(withQuantiles);
    compare(name, 'forwarded', ALL_KEYS, entries, model.forwarded(name));
  }
}
