import { type Attribute, type Entry, get, Refused } from './api.js';
import { Causes } from './causes.js';
import { Chart } from './chart.js';
import { CoarseNotice } from './coarse.js';
import { SERVICE } from './conditions.js';
import { card, h, type Screen, setChildren, setName, setOptions, setText, wide } from './dom.js';
import { column, columnsOf, familyOf, headline, percentile } from './figures.js';
import { suggestFilters } from './filters.js';
import { percentileName } from './format.js';
import { Heatmap, rowsOf } from './heatmap.js';
import { currentPeriod, stepOf } from './period.js';
import { chartQuantiles, distribution, overTime } from './plots.js';
import { MetricScope, Seldom, tooLarge } from './scope.js';
import { ServicePicker } from './services.js';
import { Split } from './split.js';
import type { Column } from './table.js';
import { Threshold, thresholdOf } from './threshold.js';
import { chosenQuantile, currentView, go, linkTo, OVERVIEW } from './view.js';
import { Week } from './week.js';

const ATTRIBUTES_FRESH_MILLIS = 60_000;
const OFFERED_QUANTILES = [0.5, 0.75, 0.9, 0.95, 0.99, 0.999];

const ascending = (numbers: number[]): number[] => [...new Set(numbers)].sort((a, b) => a - b);

function tilesOf(entry: Entry): Column<Entry>[] {
  const columns = columnsOf(familyOf(entry));
  if (entry.kind !== 'histogram') return columns;
  const ranked = entry.estimates
    ? [
        column('low (estimate)', ({ estimates }) => estimates?.bot),
        column('high (estimate)', ({ estimates }) => estimates?.top),
      ]
    : ascending([0.5, 0.95, chosenQuantile()]).map((q) => percentile(q));
  return [...columns.slice(0, 2), ...ranked, column('max', ({ max }) => max)];
}

function noteOn(whole: Entry | undefined): string {
  if (!whole)
    return `Nothing was heard of it in this time${currentView().where.length > 0 ? ' under these filters' : ''}.`;
  const { kind, relativeAccuracy: accuracy } = whole;
  if (kind !== 'histogram') return '';
  if (accuracy === undefined) return 'It came without a sketch, so it has no percentiles.';
  if (accuracy >= 1) return 'Its percentiles have no error bound.';
  return `Percentiles are within ${Number((accuracy * 100).toPrecision(2))}%.`;
}

/** The page of one metric. */
class Detail implements Screen {
  readonly element: HTMLElement;
  private readonly back = h('a', { href: linkTo(OVERVIEW), class: 'wide' }, '← All metrics');
  private readonly note = h('span', { class: 'muted' }, 'Loading…');
  private readonly tiles = h('dl', { class: 'tiles' });
  private readonly timeTitle = h('h2');
  private readonly quantileSelect = h('select', { 'aria-label': 'Percentile' });
  private readonly services = new ServicePicker();
  private readonly threshold = new Threshold();
  private readonly attributes = new Seldom<{ attributes: Attribute[] } | Refused>(ATTRIBUTES_FRESH_MILLIS);
  private readonly timeChart: Chart;
  private readonly spreadChart: Chart;
  private readonly heatmap: Heatmap;
  private readonly coarse: CoarseNotice;
  private readonly causes: Causes;
  private readonly week: Week;
  private readonly split: Split;
  private readonly cards: HTMLElement;
  /** What only a metric with a sketch has. */
  private readonly sketchParts: HTMLElement[];

  constructor(private readonly metric: MetricScope) {
    const { name } = metric;
    this.timeChart = new Chart(`${name} over time`);
    this.spreadChart = new Chart(`The distribution of ${name}`);
    this.heatmap = new Heatmap(name);
    this.coarse = new CoarseNotice(metric);
    this.causes = new Causes(metric);
    this.week = new Week(metric);
    this.split = new Split(metric);
    this.quantileSelect.addEventListener('change', () => go(linkTo({ q: this.quantileSelect.value })));

    const time = card(this.timeTitle, this.quantileSelect, this.timeChart.element);
    const spread = card(
      'Distribution',
      h('span', { class: 'muted' }, 'over the whole range'),
      this.spreadChart.element,
    );
    const [causes, heatmap, threshold] = [this.causes.element, this.heatmap.element, this.threshold.element];
    this.sketchParts = [this.quantileSelect, causes, heatmap, threshold, spread];
    this.cards = h(
      'div',
      { class: 'grid wide', hidden: '' },
      this.coarse.element,
      h('div', { class: 'row wide' }, time, causes),
      heatmap,
      h('div', { class: 'row even wide' }, threshold, spread, this.week.element),
      this.split.element,
    );
    const summary = wide(card(setName(h('h1', { tabindex: '-1' }), name), this.note, this.tiles));
    this.element = h('div', { class: 'grid' }, this.back, this.services.element, summary, this.cards);
  }

  async refresh(): Promise<void> {
    const { kind, unit } = currentView();
    const q = chartQuantiles().join();
    const [whole] = await this.metric.entries({ q, bins: 'true' }, kind ? { kind, unit } : undefined);
    this.showSummary(whole);
    if (!whole) return;
    const step = stepOf(currentPeriod());
    await this.showSteps(whole, step);
    // One after the other, so that a page takes one of the server's places for queries, and the top comes first.
    if (whole.bins) await this.causes.refresh(whole);
    await this.coarse.refresh(whole);
    const keys = await this.showAttributes();
    await this.week.refresh(whole);
    await this.split.refresh(whole, keys, step);
  }

  dispose(): void {
    const { timeChart, spreadChart, heatmap, threshold, week, split } = this;
    for (const part of [timeChart, spreadChart, heatmap, threshold, week, split]) part.dispose();
  }

  private showSummary(whole: Entry | undefined): void {
    this.back.href = linkTo(OVERVIEW);
    setText(this.note, noteOn(whole));
    const tiles =
      whole &&
      tilesOf(whole).map(({ title, text }) => h('div', {}, h('dt', {}, title), h('dd', {}, text?.(whole))));
    setChildren(this.tiles, tiles ?? []);
    this.cards.hidden = !whole;
    for (const part of this.sketchParts) part.hidden = !whole?.bins;
    const quantiles = ascending([...OFFERED_QUANTILES, chosenQuantile()]);
    setOptions(
      this.quantileSelect,
      quantiles.map((q) => [String(q), percentileName(q)]),
      String(chosenQuantile()),
    );
  }

  /** One request serves all the charts over time. */
  private async showSteps(whole: Entry, step: number): Promise<void> {
    const [rows, threshold] = [rowsOf(whole), thresholdOf(whole)];
    const ofSketch = whole.bins && { below: [threshold, ...rows.edges].join(), exemplars: 'true' };
    const steps = await this.metric.entries(
      { step: String(step), q: chartQuantiles().join(), ...ofSketch },
      whole,
    );
    setText(this.timeTitle, whole.bins ? 'Percentiles over time' : `The ${headline(whole).label} over time`);
    this.timeChart.draw(overTime(whole, steps, step));
    if (!whole.bins) return;
    this.heatmap.show(whole, steps, step, rows);
    this.threshold.show(whole, steps, step, threshold);
    this.spreadChart.draw(distribution(whole));
  }

  /** Gives their keys. */
  private async showAttributes(): Promise<string[]> {
    const { parameters } = this.metric;
    const answer = await this.attributes.get(parameters, () =>
      get<{ attributes: Attribute[] }>('attributes', parameters).catch(tooLarge),
    );
    const attributes = answer instanceof Refused ? [] : answer.attributes;
    suggestFilters(attributes);
    this.services.show(attributes.find(({ key }) => key === SERVICE)?.values.map(String) ?? []);
    return attributes.map(({ key }) => key);
  }
}

export const detail = (project: string): Screen => new Detail(new MetricScope(project, currentView().metric));
