import { type Entry, get, Refused } from './api.js';
import { Chart } from './chart.js';
import { card, h, type Screen, setName, setText, wide } from './dom.js';
import { COLUMNS, column, familyOf, headline, percentile } from './figures.js';
import { againstLastWeek, BAND_QUANTILES, distribution, overTime, weekMeasure } from './plots.js';
import { type Query, Split } from './split.js';
import type { Column } from './table.js';
import { currentView, linkTo, OVERVIEW, RANGES } from './view.js';

/** What changes slowly and costs much is asked for this seldom. */
const SLOW_MILLIS = 60_000;

function tilesOf(entry: Entry): Column<Entry>[] {
  if (entry.kind !== 'histogram') return COLUMNS[familyOf(entry)];
  const ranked = entry.estimates
    ? [
        column('low (estimate)', ({ estimates }) => estimates?.bot),
        column('high (estimate)', ({ estimates }) => estimates?.top),
      ]
    : [0.5, 0.95, 0.99].map((q) => percentile(q));
  return [...COLUMNS.timers.slice(0, 2), ...ranked, column('max', ({ max }) => max)];
}

function accuracyNote({ kind, relativeAccuracy: accuracy }: Entry): string {
  if (kind !== 'histogram') return '';
  if (accuracy === undefined) return 'It came without a sketch, so it has no percentiles.';
  if (accuracy >= 1) return 'It came in coarse buckets, so its percentiles are rough.';
  return `Merged over all hosts; percentiles are within ${Number((accuracy * 100).toPrecision(2))}%.`;
}

export function detail(project: string): Screen {
  const { metric: name, kind, unit } = currentView();
  const query: Query = async (more) => {
    const parameters = { project, name, from: `-${currentView().range}`, q: BAND_QUANTILES.join(), ...more };
    const { series } = await get<{ series: Entry[] }>('query', parameters);
    // One name may stand for metrics of several kinds and units.
    const wanted = kind ? { kind, unit } : series[0];
    return series.filter((entry) => entry.kind === wanted.kind && entry.unit === wanted.unit);
  };

  const charts = {
    time: new Chart(`${name} over time`),
    spread: new Chart(`The distribution of ${name}`),
    week: new Chart(`${name} today and in the past week`),
  };
  const [note, weekNote] = [h('span', { class: 'muted' }, 'Loading…'), h('span', { class: 'muted' })];
  const [tiles, timeTitle] = [h('dl', { class: 'tiles' }), h('h2')];
  const split = new Split(query);
  const spread = card(
    'Distribution',
    h('span', { class: 'muted' }, 'from the merged sketch'),
    charts.spread.element,
  );
  const week = card('Today against the past week', weekNote, charts.week.element);
  const parts = [wide(card(timeTitle, undefined, charts.time.element)), spread, week, split.element];
  for (const part of parts) part.hidden = true;
  const back = h('a', { href: linkTo(OVERVIEW), class: 'wide' }, '← All metrics');
  let slow = { at: -Infinity, keys: [] as string[], hours: [] as Entry[] };

  async function readSlow(): Promise<typeof slow> {
    const [{ series }, hours] = await Promise.all([
      get<{ series: Entry[] }>('series', { project, name, from: `-${currentView().range}` }),
      query({ from: '-8d', step: '1h', q: '0.5' }).catch((error) => {
        if (error instanceof Refused && error.status === 422) return [];
        throw error;
      }),
    ]);
    return {
      at: performance.now(),
      keys: [...new Set(series.flatMap(({ attributes }) => Object.keys(attributes)))],
      hours,
    };
  }

  return {
    element: h(
      'div',
      { class: 'grid' },
      back,
      wide(card(setName(h('h1', { tabindex: '-1' }), name), note, tiles)),
      ...parts,
    ),
    async refresh() {
      const step = RANGES[currentView().range].step * 60_000;
      const [[whole], steps] = await Promise.all([query({ bins: 'true' }), query({ step: String(step) })]);
      back.href = linkTo(OVERVIEW);
      setText(note, whole ? accuracyNote(whole) : 'Nothing was heard of it in this time.');
      tiles.replaceChildren(
        ...(whole ? tilesOf(whole) : []).map(({ title, text }) =>
          h('div', {}, h('dt', {}, title), h('dd', {}, text(whole))),
        ),
      );
      for (const part of parts) part.hidden = !whole || (part === spread && !whole.bins);
      if (!whole) return;
      week.classList.toggle('wide', !whole.bins);
      setText(timeTitle, whole.bins ? 'Percentiles over time' : `The ${headline(whole).label} over time`);
      charts.time.draw(overTime(whole, steps, step));
      if (whole.bins) charts.spread.draw(distribution(whole));
      if (performance.now() - slow.at > SLOW_MILLIS) slow = await readSlow();
      setText(
        weekNote,
        slow.hours.length > 0
          ? `${weekMeasure(whole).label}, by the hour`
          : 'too many series to read a week of',
      );
      charts.week.draw(againstLastWeek(whole, slow.hours));
      await split.refresh(whole, slow.keys, step);
    },
    dispose() {
      for (const part of [...Object.values(charts), split]) part.dispose();
    },
  };
}
