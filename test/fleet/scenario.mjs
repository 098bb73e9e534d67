// Draws a story from a seed: which processes run, what they record, and what becomes of each report.
// A story is plain data. The real fleet and the model both follow it, and know nothing of each other.
import { seeded, times } from '../support/random.mjs';

const SECOND = 1000;
const MINUTE = 60 * SECOND;
const HOUR = 60 * MINUTE;
const NOON = Date.UTC(2026, 0, 31, 12);

/** Each instrument is named after the method that creates it, without `create`. */
const RECORDED = ['Counter', 'Histogram', 'UpDownCounter', 'Gauge'];
const OBSERVED = ['ObservableCounter', 'ObservableUpDownCounter', 'ObservableGauge'];
const ROUTES = ['a', 'b', 'c'];
const ATTRIBUTE_SETS = ROUTES.flatMap((route) => ['x', 'y'].map((shard) => ({ route, shard })));
/** Within the second, the timer's job comes after each writer's turn and the server's. */
const JOB_OFFSET = 700;
const FAR_VALUES = [0.1 + 0.2 - 0.3, NOON, 1e-300, 1e300];

export function drawStory(seed) {
  const random = withChances(seeded(seed));
  const isLong = random.chance(0.03);
  const interval = isLong ? 150 * SECOND : random.pick([10, 30, 60, 150]) * SECOND;
  const from = NOON - random.below(60) * 10 * SECOND;
  const story = {
    from,
    to: from + (isLong ? random.between(140, 170) : random.between(6, 14)) * interval,
    interval,
    /** A long outage comes back in windows that may be coarser than a minute. */
    isLong,
    instruments: random.shuffled([...RECORDED, ...OBSERVED]).slice(0, random.between(2, isLong ? 2 : 5)),
    /** A stock sender is refused at the server's limit, so only fleets of our own readers meet one. */
    maxSeries: random.chance(0.08) ? random.between(1, 8) : undefined,
    writers: [],
  };
  /** A job counts in all processes in the same millisecond, so that their totals share a start. */
  story.hasTimerJob = !isLong && story.instruments[0] === 'Counter';
  const downtime = random.chance(0.25) ? drawPeriod(random, story) : undefined;
  const events = [
    ...times(isLong ? 1 : random.between(1, 4), () => drawReplica(random, story, downtime)).flat(),
    ...drawServerEvents(random, story, downtime),
  ];
  return { ...story, events: events.sort((a, b) => a.at - b.at) };
}

function withChances(random) {
  return {
    ...random,
    chance: (probability) => random.uniform() < probability,
    between: (least, most) => least + random.below(most - least + 1),
    some: (items) => random.shuffled(items).slice(0, random.below(items.length + 1)),
  };
}

/** What happens to the server happens on the half second, and so never at once with a report. */
function drawMoment(random, { from, to }) {
  return from + random.below((to - from) / SECOND) * SECOND + SECOND / 2;
}

function drawPeriod(random, story) {
  const from = drawMoment(random, story);
  return { from, to: Math.min(from + random.below(5) * story.interval, story.to) + 1 };
}

const isWithin = (period, at) => period !== undefined && at >= period.from && at <= period.to;

function drawServerEvents(random, story, downtime) {
  const whileUp = (type, count) =>
    times(count, () => ({ at: drawMoment(random, story), type })).filter(({ at }) => !isWithin(downtime, at));
  const during = (period, begins, ends) =>
    period
      ? [
          { at: period.from, type: begins },
          { at: period.to, type: ends },
        ]
      : [];
  return [
    ...whileUp('fold', random.below(3)),
    ...whileUp('query', random.below(2)),
    ...during(downtime, 'stopServer', 'startServer'),
    ...during(random.chance(0.2) && drawPeriod(random, story), 'stopBackend', 'startBackend'),
  ];
}

/** One run after another. In a rolling restart the next one starts before the last has ended. */
function drawReplica(random, story, downtime) {
  const { interval, isLong } = story;
  const events = [];
  const seconds = (intervals) => random.below((intervals * interval) / SECOND) * SECOND;
  for (let from = story.from + seconds(2); from < story.to - interval; ) {
    const to = isLong || random.chance(0.4) ? story.to : Math.min(from + SECOND + seconds(8), story.to);
    const writer = drawWriter(random, story);
    story.writers.push(writer);
    const outages = [downtime, drawOutage(random, story)];
    events.push(...drawRun(random, story, writer, { from, to }, outages));
    if (to === story.to) break;
    from = random.chance(0.6) ? Math.max(from, to - seconds(1)) : to + seconds(3);
  }
  return events;
}

function drawOutage(random, story) {
  if (story.isLong) return { from: story.from + 4 * story.interval, to: story.to - 3 * story.interval };
  return random.chance(0.3) ? drawPeriod(random, story) : undefined;
}

function drawWriter(random, { writers, interval, maxSeries, isLong }) {
  const isOurs = maxSeries !== undefined || isLong || random.chance(0.45);
  const common = {
    id: writers.length,
    interval: !isLong && random.chance(0.2) ? 2 * interval : interval,
    host: random.pick(['one', 'one', 'two', undefined]),
    hasInstanceId: random.chance(0.4),
    /** Its View drops the attribute `shard`. */
    hasView: random.chance(0.3),
  };
  if (isOurs) {
    const limit = random.chance(0.4) ? random.between(3, 6) : undefined;
    return { ...common, sends: 'sketches', limit, hasChurn: !isLong && random.chance(0.3) };
  }
  return {
    ...common,
    sends: random.pick(['cumulative', 'cumulative', 'delta']),
    encoding: random.pick(['json', 'protobuf']),
    /** A delta sender leaves out a gauge that was not set, and that breaks the chain of its starts. */
    hasSparseGauge: random.chance(0.5),
    buckets: random.pick(['fine', 'fine', 'coarse', 'explicit']),
    /** It had run for this long before the server first heard of it. */
    age: random.chance(0.3) ? random.pick([10 * MINUTE, 20 * MINUTE, 30 * 24 * HOUR]) : 0,
  };
}

/** Each writer has a millisecond of the second to itself, but for the timer's job. */
function drawRun(random, story, writer, { from, to }, outages) {
  const { id, interval, age = 0 } = writer;
  const events = [];
  const add = (time, type, details) => events.push({ at: time + id, type, writer: id, ...details });
  const observe = observer(random, story, writer);
  const record = (time) => add(time, 'record', { values: drawValues(random, story, writer) });
  const fateAt = (time) =>
    outages.some((outage) => isWithin(outage, time + id)) ? 'refused' : drawFate(random, writer);

  const counted = (route) => ({
    values: [{ instrument: 'Counter', attributes: { route, shard: 'x' }, values: [1] }],
  });

  add(from - age, 'start');
  if (story.hasTimerJob) {
    add(from - age, 'record', counted('boot'));
    for (let due = story.from + JOB_OFFSET; due < to; due += 3 * story.interval)
      if (due > from) add(due - id, 'record', counted(`job${due}`));
  }
  if (age > 0) {
    record(from - age);
    add(from - age + SECOND, 'report', { observed: observe(), fate: 'refused' });
  }
  let last = from;
  for (let time = from + interval; time < to; time += interval) {
    record(last + random.between(1, interval / SECOND) * SECOND);
    add(time, 'report', { observed: observe(), fate: fateAt(time) });
    last = time;
  }
  record(to);
  if (to === story.to || random.chance(0.4)) add(to, 'kill');
  else add(to, 'stop', { observed: observe(), fate: fateAt(to) });
  return events;
}

/** An `overtaken` report is acknowledged on its way, as by a Collector, and arrives after the next that does. */
function drawFate(random, { sends }) {
  if (random.chance(0.05)) return 'doubled';
  return sends !== 'sketches' && random.chance(0.12) ? 'overtaken' : 'delivered';
}

function drawValues(random, { instruments }, { sends, hasSparseGauge }) {
  const hasFarValue = () => random.chance(0.01) && sends === 'sketches';
  const latency = () => Number((1000 * random.latency()).toPrecision(4));
  // No zero comes alone, since the stock SDK then drops to its coarsest scale for good.
  const zeros = () => (random.chance(0.1) ? [0] : []);
  const draws = {
    Counter: () => [random.between(1, 1000)],
    Histogram: () => [
      ...times(random.between(1, 8), () => (hasFarValue() ? random.pick(FAR_VALUES) : latency())),
      ...zeros(),
    ],
    UpDownCounter: () => [random.between(11, 20), -random.below(11)],
    Gauge: () => times(random.between(1, 2), () => random.between(-50, 500)),
  };
  return instruments
    .filter((instrument) => instrument in draws)
    .flatMap((instrument) => {
      const isAlwaysSet = instrument === 'Gauge' && sends === 'delta' && !hasSparseGauge;
      const sets = isAlwaysSet ? ATTRIBUTE_SETS.slice(0, 3) : random.some(ATTRIBUTE_SETS).slice(0, 4);
      return sets.map((attributes) => ({ instrument, attributes, values: draws[instrument]() }));
    });
}

/** Gives what a writer's callbacks observe, round after round. */
function observer(random, { instruments }, { sends, hasChurn }) {
  const totals = new Map();
  // The stock SDK neither ends an observable's series nor adds up those that a View merges.
  const steady = ROUTES.slice(random.below(3)).map((route) => ({ route, shard: 'x' }));
  let fresh = 0;
  const sets = () => {
    if (sends !== 'sketches') return steady;
    if (hasChurn) return times(random.between(1, 3), () => ({ route: `r${fresh++}`, shard: 'x' }));
    return random.some(ATTRIBUTE_SETS);
  };
  const total = ({ route, shard }) => {
    const isReset = sends === 'sketches' && random.chance(0.1);
    const before = isReset ? 0 : (totals.get(route + shard) ?? 0);
    return totals.set(route + shard, before + random.below(100)).get(route + shard);
  };
  return () =>
    instruments
      .filter((instrument) => OBSERVED.includes(instrument))
      .flatMap((instrument) =>
        sets().map((attributes) => {
          const value = instrument === 'ObservableCounter' ? total(attributes) : random.between(-20, 200);
          return { instrument, attributes, values: [value] };
        }),
      );
}

export const timeOfDay = (at) => new Date(at).toISOString().slice(5, 23).replace('T', ' ');

/** The story up to a moment, for people to read. With `instrument`, the values of the others are left out. */
export function tell({ events, writers, instruments, maxSeries }, until, instrument) {
  const tellEvent = ({ at, type, writer, fate, values, observed }) => {
    const told = (values ?? observed ?? [])
      .filter((each) => each.instrument === (instrument ?? each.instrument))
      .map((each) => `${each.instrument}{${Object.values(each.attributes)}} ${each.values.join(' ')}`);
    if (type === 'record' && told.length === 0) return [];
    const details = type === 'start' ? JSON.stringify(writers[writer]) : told.join(', ');
    const words = [timeOfDay(at), writer !== undefined && `writer ${writer}`, type, fate, details];
    return words.filter(Boolean).join('  ');
  };
  const setting = JSON.stringify({ instruments, maxSeries });
  return [setting, ...events.filter(({ at }) => at <= until).flatMap(tellEvent)].join('\n');
}
