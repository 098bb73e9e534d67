// What docs/numbers.md and "Forwarding" in docs/server.md promise, worked out from every raw value.
// It imports nothing, and is to be changed only together with those pages.

const MINUTE = 60_000;
const FORWARDED_MILLIS = 5 * MINUTE;
const CLOSING_MILLIS = 15_000;
const RECENT_MILLIS = 15 * MINUTE;
const LOOK_BACK_MILLIS = 15 * MINUTE;
const MAX_LAG_MILLIS = 5 * MINUTE;
const OVERFLOW = { 'otel.metric.overflow': true };

/** `Counter`, `Histogram`, `UpDownCounter` or `Gauge`. */
export const kindOf = (instrument) => instrument.replace('Observable', '');
const isLevel = (instrument) => ['UpDownCounter', 'Gauge'].includes(kindOf(instrument));
const isObservable = (instrument) => instrument.startsWith('Observable');

export const sum = (values) => values.reduce((total, value) => total + value, 0);
const mean = (values) => sum(values) / values.length;
const overdueAfter = (at, interval) => at + 1.5 * interval + 2000;
/** The start of the window in which a report ends. */
const windowOf = (at, length) => Math.ceil(at / length) * length - length;
/** The start of the oldest window that has not been closed for forwarding. */
export const openWindowAt = (at) => Math.floor((at - CLOSING_MILLIS) / FORWARDED_MILLIS) * FORWARDED_MILLIS;

export const labelOf = (attributes, keys) => keys.map((key) => attributes[key] ?? '').join();
export const ALL_KEYS = ['route', 'shard', ...Object.keys(OVERFLOW)];

function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (groups.has(key)) groups.get(key).push(item);
    else groups.set(key, [item]);
  }
  return groups;
}

/** One instrument in one process. Its `collect` gives a point for each series, with the raw values. */
class Instrument {
  /** By their labels. */
  #series = new Map();
  #observedTotals = new Map();

  constructor(name, writer) {
    Object.assign(this, { name, writer });
  }

  record(at, attributes, values) {
    this.#seriesFor(at, attributes).values.push(...values);
  }

  collect(at, observed) {
    const points = isObservable(this.name) ? this.#observe(at, observed) : this.#take();
    return points.map((point) => ({ ...point, instrument: this.name, writer: this.writer, at }));
  }

  #viewed(attributes) {
    return this.writer.hasView ? { route: attributes.route } : attributes;
  }

  /** The last place under the limit is that of the overflow series. */
  #seriesFor(at, given) {
    const limit = (this.name !== 'Gauge' && this.writer.limit) || Infinity;
    const taken = this.#series.size - Number(this.#series.has(labelOf(OVERFLOW, ALL_KEYS)));
    const hasPlace = taken < limit - 1 || this.#series.has(labelOf(this.#viewed(given), ALL_KEYS));
    const attributes = hasPlace ? this.#viewed(given) : OVERFLOW;
    const label = labelOf(attributes, ALL_KEYS);
    if (!this.#series.has(label))
      this.#series.set(label, { label, attributes, began: at, values: [], reported: 0 });
    return this.#series.get(label);
  }

  /** A level and a running total are reported whole each time. Other series start anew, as does a delta sender's gauge. */
  #take() {
    const points = [...this.#series.values()].map((series) => {
      const level = this.name === 'Gauge' ? series.values.at(-1) : sum(series.values);
      const values = [...series.values];
      // Our reader keeps each value that a gauge has had since its last report, and a stock one the latest.
      const wasSet = this.writer.sends === 'sketches' && values.length > series.reported;
      const readings = wasSet ? values.slice(series.reported) : [level];
      series.reported = values.length;
      return { ...series, values, level, readings };
    });
    const { sends } = this.writer;
    if (isLevel(this.name) ? this.name === 'Gauge' && sends === 'delta' : sends !== 'cumulative')
      this.#series.clear();
    return points;
  }

  #observe(at, observed) {
    const isRunningTotal = !isLevel(this.name) && this.writer.sends === 'cumulative';
    const before = [...this.#series.values()];
    const stillObserved = observed.map(({ attributes }) => labelOf(this.#viewed(attributes), ALL_KEYS));
    for (const series of before) {
      if (!stillObserved.includes(series.label)) this.#series.delete(series.label);
      if (!isRunningTotal) series.values = [];
    }
    for (const { attributes, values } of observed)
      this.record(at, attributes, isLevel(this.name) ? values : [this.#growth(attributes, values[0])]);
    const merge = kindOf(this.name) === 'Gauge' ? mean : sum;
    const live = [...this.#series.values()].map((series) => {
      const level = merge(series.values);
      return { ...series, values: [...series.values], level, readings: [level] };
    });
    const ended = before.filter(({ label }) => isLevel(this.name) && !this.#series.has(label));
    return [...live, ...ended.map(({ label, attributes }) => ({ label, attributes, hasEnded: true }))];
  }

  #growth(attributes, total) {
    const label = labelOf(attributes, ALL_KEYS);
    const before = this.#observedTotals.get(label) ?? 0;
    this.#observedTotals.set(label, total);
    return total < before ? total : total - before;
  }
}

/** One run of one process, and what the server has heard of it. */
class Writer {
  /** Reports that are still to arrive. */
  #waiting = [];
  /** Who the server takes it for, by what gives it away. Each has the times of its reports, as far as they rose. */
  #identities = new Map();
  #reportedAt;
  /** The series of its last report. */
  #reported = new Set();
  /** For each running total, the first and the last of its points between which it has been counted. */
  #counted = new Map();

  constructor(traits, instruments) {
    this.traits = traits;
    this.instruments = new Map(instruments.map((name) => [name, new Instrument(name, traits)]));
  }

  /** Gives the points that the server gets through this report. */
  report({ type, at, observed, fate }) {
    const isOurs = this.traits.sends === 'sketches';
    const points = [...this.instruments].flatMap(([name, instrument]) =>
      instrument.collect(
        at,
        observed.filter((each) => each.instrument === name),
      ),
    );
    if (isOurs && type === 'stop') for (const point of points) point.hasEnded = true;
    // A delta starts where the last report ended only if that had its series.
    const keyOf = ({ instrument, label }) => `${instrument} ${label}`;
    const goesOn = (point) => this.traits.sends === 'delta' && this.#reported.has(keyOf(point));
    for (const point of points) point.start = goesOn(point) ? this.#reportedAt : point.began;
    const report = { at, since: points.some(goesOn) ? this.#reportedAt : undefined, points };
    this.#reported = new Set(points.map(keyOf));
    this.#reportedAt = at;
    if (fate === 'overtaken' || (fate === 'refused' && isOurs)) this.#waiting.push(report);
    if (fate === 'overtaken' || fate === 'refused') return [];
    const waiting = this.#waiting.splice(0);
    return (isOurs ? [...waiting, report] : [report, ...waiting]).flatMap((each) => this.#hear(each, at));
  }

  #hear(report, arrivedAt) {
    const { at, points } = report;
    if (this.traits.sends === 'delta' && !points.some(({ instrument }) => isLevel(instrument))) return points;
    if (points.length === 0) return [];
    const overtaker = this.#identities.get(at);
    const identity = this.#identify(report);
    const wasHeard = identity.heard.length > 0;
    const isNewest = !wasHeard || at > identity.heard.at(-1);
    if (isNewest) identity.heard.push(at);
    const interval = this.#intervalOf(identity);
    // A stock sender whose reports come late, but in its rhythm, counts for that much longer.
    const lag = this.traits.sends === 'sketches' ? 0 : arrivedAt - at;
    const isInRhythm = wasHeard && isNewest && identity.lag - lag < interval / 2;
    const allowance = Math.min(lag, isInRhythm ? MAX_LAG_MILLIS : identity.allowance);
    Object.assign(identity, { lag, allowance: overtaker ? overtaker.allowance : allowance });
    const overdueAt = overdueAfter(at, interval) + identity.allowance;
    const isTotal = ({ instrument }) =>
      kindOf(instrument) === 'UpDownCounter' || (!isLevel(instrument) && this.traits.sends === 'cumulative');
    const isStranger = identity.heard.length < 2 && !points.some(isTotal);
    return points.flatMap((point) => {
      if (isLevel(point.instrument)) return { ...point, who: identity.name, overdueAt, isStranger };
      return this.traits.sends === 'cumulative' ? this.#added(point, wasHeard) : point;
    });
  }

  /** A delta sender with no instance id and no up-down counter is known only by reports that adjoin. */
  #identify({ at, since, points }) {
    const { id, sends, hasInstanceId } = this.traits;
    const hasLevelSum = points.some(({ instrument }) => kindOf(instrument) === 'UpDownCounter');
    const marks = sends !== 'delta' || hasInstanceId || hasLevelSum ? ['itself'] : [];
    const known = [...marks, since, at].map((mark) => this.#identities.get(mark)).find(Boolean);
    const identity = known ?? { name: `${id} ${at}`, heard: [], allowance: 0 };
    for (const mark of marks.length > 0 ? marks : [since ?? at, at]) this.#identities.set(mark, identity);
    // A report from before it had an up-down counter may still be on its way.
    if (!known && hasLevelSum && since) this.#identities.set(since, identity);
    return identity;
  }

  #intervalOf({ heard }) {
    if (this.traits.sends === 'sketches') return this.traits.interval;
    const times = heard.slice(-4);
    const gaps = times.slice(1).map((time, index) => time - times[index]);
    return gaps.sort((a, b) => a - b)[Math.floor(gaps.length / 2)] ?? MINUTE;
  }

  /** What a running total adds to what has been counted of it. */
  #added(point, wasHeard) {
    const between = (earlier, later) => {
      return { ...later, values: later.values.slice(earlier.values.length), seen: later.values };
    };
    const key = `${point.instrument} ${point.label}`;
    const beginning = { at: -Infinity, values: [] };
    const isRecent = point.at - point.began <= RECENT_MILLIS;
    const { first, last } = this.#counted.get(key) ?? {};
    if (!first) {
      const from = isRecent || wasHeard ? beginning : point;
      this.#counted.set(key, { first: from, last: point });
      return between(from, point);
    }
    if (point.at > last.at) {
      this.#counted.set(key, { first, last: point });
      return between(last, point);
    }
    if (point.at > first.at) return [];
    const from = isRecent ? beginning : point;
    this.#counted.set(key, { first: from, last });
    return between(from, first);
  }
}

/** The end of an observable's series has no level. */
const levelsOf = (points) => points.flatMap(({ level }) => level ?? []);

/** The newest point of each writer's series, if it still counts at this moment. */
function aliveAt(points, moment) {
  return [...groupBy(points, ({ who, label }) => `${who} ${label}`).values()]
    .map((own) => own.reduce((a, b) => (b.at >= a.at ? b : a)))
    .filter(({ hasEnded, overdueAt }) => !hasEnded && moment < overdueAt);
}

function latestOf(points) {
  const reported = points.filter(({ level }) => level !== undefined);
  const latestAt = Math.max(...reported.map(({ at }) => at));
  return reported.filter(({ at }) => at === latestAt);
}

export class Model {
  /** All that the server has taken. */
  #points = [];
  /** For each resource's gauge series, the latest point of each stranger. */
  #strangers = new Map();

  constructor({ writers, instruments }) {
    this.writers = writers.map((traits) => new Writer(traits, instruments));
  }

  follow(event) {
    const { type, at } = event;
    const writer = this.writers[event.writer];
    if (type === 'record') {
      for (const { instrument, attributes, values } of event.values)
        writer.instruments.get(instrument).record(at, attributes, values);
    }
    if (type === 'report' || type === 'stop')
      this.#points.push(
        ...writer.report(event).flatMap((point) => this.#withEnds({ ...point, arrivedAt: at })),
      );
  }

  /** A gauge of a stock sender with no id replaces those that strangers had reported when it began, if they count. */
  #withEnds(point) {
    const { instrument, label, who, writer } = point;
    if (kindOf(instrument) !== 'Gauge' || writer.sends === 'sketches' || writer.hasInstanceId) return [point];
    const key = `${writer.host} ${instrument} ${label}`;
    const counting = (this.#strangers.get(key) ?? []).filter(({ at }) => point.at < overdueAfter(at, MINUTE));
    const others = counting.filter((other) => other.who !== who);
    this.#strangers.set(key, point.isStranger ? [...others, point] : others);
    const follows = (later, earlier) => later.start >= earlier.at && later.at - earlier.at >= 1000;
    for (const other of others)
      if (follows(other, point)) point.overdueAt = Math.min(point.overdueAt, other.at);
    const end = { ...point, level: undefined, readings: [], hasEnded: true };
    const replaced = others.filter((other) => follows(point, other));
    return [point, ...replaced.map((other) => ({ ...end, who: other.who }))];
  }

  /** What a query answers. Its range must begin before any report. */
  query(instrument, { from, to, step, by }, now) {
    const startOf = ({ at }) => (step ? windowOf(at, step) : from);
    return this.#entries(instrument, by, startOf, (start) => ({
      moment: Math.min(step ? start + step : to, now),
      since: from - LOOK_BACK_MILLIS,
    }));
  }

  /** What is forwarded once all windows have closed. Late data goes with the window that is open when it comes. */
  forwarded(instrument) {
    const startOf = ({ at, arrivedAt }) => Math.max(windowOf(at, FORWARDED_MILLIS), openWindowAt(arrivedAt));
    return this.#entries(instrument, ALL_KEYS, startOf, (start) => ({
      moment: start + FORWARDED_MILLIS,
      since: start - LOOK_BACK_MILLIS,
    }));
  }

  /** An entry for each window and group that has points: those, and for a level where it stands. */
  #entries(instrument, by, startOf, reachOf) {
    const all = this.#points.filter((point) => point.instrument === instrument);
    return [...groupBy(all, ({ attributes }) => labelOf(attributes, by))].flatMap(([label, group]) =>
      [...groupBy(group, startOf)].flatMap(([start, points]) => {
        if (!isLevel(instrument)) return { start, label, points };
        const { moment, since } = reachOf(start);
        const known = group.filter((point) => startOf(point) >= since && startOf(point) <= start);
        const alive = aliveAt(known, moment);
        if (kindOf(instrument) === 'UpDownCounter')
          return { start, label, points, last: sum(levelsOf(alive)) };
        if (alive.length === 0 && levelsOf(points).length === 0) return [];
        return { start, label, points, last: mean(levelsOf(alive.length > 0 ? alive : latestOf(known))) };
      }),
    );
  }
}
