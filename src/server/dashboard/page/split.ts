import type { Entry } from './api.js';
import { Chart } from './chart.js';
import { conditionFor, narrowedTo, shortName } from './conditions.js';
import { card, h, setOptions, setText, wide } from './dom.js';
import { columnQuantiles, columnsOf, familyOf, headline } from './figures.js';
import { whole as wholeNumber } from './format.js';
import { split } from './plots.js';
import { type MetricScope, tooLarge } from './scope.js';
import { Table } from './table.js';
import { chosenQuantile, currentView, go, linkTo } from './view.js';

const MAX_LINES = 6;
/** Of more parts than this, the steps of only those that are drawn are asked for. */
const MAX_PARTS_IN_STEPS = 50;

const labelOf = (key: string): string => (shortName(key) === key ? key : `${shortName(key)} (${key})`);
const valueIn = ({ attributes }: Entry, key: string): unknown =>
  Object.hasOwn(attributes, key) ? attributes[key] : undefined;
const partName = (entry: Entry, key: string): string => String(valueIn(entry, key) ?? '(none)');

/** One metric, split by an attribute of the reader's choice. */
export class Split {
  private readonly select = h('select', { id: 'by' });
  private readonly chart = new Chart('The largest parts over time');
  private readonly rows = h('div');
  private readonly note = h('p', { class: 'muted' });
  private readonly body = h('div', { class: 'grid' }, this.chart.element, this.rows);
  readonly element = wide(
    card(h('h2', {}, h('label', {}, 'Split by ', this.select)), undefined, this.body, this.note),
  );
  private table: { shape: string; table: Table<Entry> } | undefined;

  constructor(private readonly metric: MetricScope) {
    this.select.addEventListener('change', () => go(linkTo({ by: this.select.value })));
  }

  async refresh(whole: Entry, keys: string[], step: number): Promise<void> {
    const { by } = currentView();
    const choices = [...new Set([...keys, by])].filter(Boolean).sort();
    setOptions(
      this.select,
      [['', 'nothing'], ...choices.map((key): [string, string] => [key, labelOf(key)])],
      by,
    );
    this.body.hidden = !by;
    if (!by) return setText(this.note, keys.length > 0 ? '' : 'This metric has no attributes.');
    try {
      await this.show(whole, by, step);
    } catch (error) {
      setText(this.note, tooLarge(error).message);
      this.body.hidden = true;
    }
  }

  dispose(): void {
    this.chart.dispose();
  }

  private async show(whole: Entry, by: string, step: number): Promise<void> {
    const { of } = headline(whole);
    const parts = await this.metric.entries({ by, q: columnQuantiles().join() }, whole);
    parts.sort((a, b) => (of(b) ?? 0) - (of(a) ?? 0));
    this.tableFor(whole, by).show(parts);

    const highest = parts.slice(0, MAX_LINES);
    const steps = await this.stepsOf(
      whole,
      by,
      step,
      parts.length > MAX_PARTS_IN_STEPS ? highest : undefined,
    );
    const names = highest.map((part) => partName(part, by)).sort();
    this.chart.draw(
      split(
        whole,
        names.map((name) => [name, steps.filter((entry) => partName(entry, by) === name)]),
        step,
      ),
    );
    setText(this.note, noteOn(whole, parts));
  }

  private tableFor(whole: Entry, by: string): Table<Entry> {
    const columns = columnsOf(familyOf(whole));
    const shape = JSON.stringify([by, columns]);
    if (this.table?.shape !== shape) {
      const link = {
        title: by,
        text: (part: Entry) => partName(part, by),
        href: (part: Entry) => narrowedTo(by, valueIn(part, by), { by: '' }),
      };
      const table = new Table([link, ...columns], {
        key: (part) => JSON.stringify(part.attributes),
        pageSize: 8,
      });
      this.table = { shape, table };
      this.rows.replaceChildren(table.element);
    }
    return this.table.table;
  }

  private async stepsOf(whole: Entry, by: string, step: number, only?: Entry[]): Promise<Entry[]> {
    const asked = { by, step: String(step), q: String(chosenQuantile()) };
    if (!only) return this.metric.entries(asked, whole);
    const steps: Entry[] = [];
    for (const condition of only.flatMap((part) => conditionFor(by, valueIn(part, by)) ?? []))
      steps.push(
        ...(await this.metric.entries({ ...asked, where: [...currentView().where, condition] }, whole)),
      );
    return steps;
  }
}

function noteOn(whole: Entry, parts: Entry[]): string {
  const { label, of, format } = headline(whole);
  const which =
    parts.length > MAX_LINES ? ` of the highest ${MAX_LINES} of ${wholeNumber(parts.length)}` : '';
  const note = `The chart shows the ${label}${which}. Choose a row to see only that part.`;
  if (!whole.bins || parts.length < 2) return note;
  const average = parts.reduce((sum, part) => sum + (of(part) ?? NaN), 0) / parts.length;
  return `${note} The true ${label} is ${format(of(whole) ?? NaN)}; the average of these ${label}s would say ${format(average)}.`;
}
