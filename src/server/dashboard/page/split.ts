import { type Entry, Refused } from './api.js';
import { Chart } from './chart.js';
import { card, h, setOptions, setText, wide } from './dom.js';
import { COLUMNS, familyOf, headline } from './figures.js';
import { quantity, whole as wholeNumber } from './format.js';
import { split } from './plots.js';
import { Table } from './table.js';
import { currentView, go, linkTo } from './view.js';

const MAX_LINES = 6;
const LABELS = new Map([
  ['service.name', 'process (service.name)'],
  ['host.name', 'host (host.name)'],
]);

export type Query = (parameters: Record<string, string>) => Promise<Entry[]>;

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
  private table: { by: string; table: Table<Entry> } | undefined;

  constructor(private readonly query: Query) {
    this.select.addEventListener('change', () => go(linkTo({ by: this.select.value })));
  }

  async refresh(whole: Entry, keys: string[], step: number): Promise<void> {
    const { by } = currentView();
    const choices = [...new Set([...keys, by])].filter(Boolean).sort();
    setOptions(
      this.select,
      [['', 'nothing'], ...choices.map((key): [string, string] => [key, LABELS.get(key) ?? key])],
      by,
    );
    this.body.style.display = by ? '' : 'none';
    if (!by) return setText(this.note, keys.length > 0 ? '' : 'This metric has no attributes.');
    try {
      await this.show(whole, by, step);
    } catch (error) {
      if (!(error instanceof Refused && error.status === 422)) throw error;
      setText(this.note, error.message);
    }
  }

  dispose(): void {
    this.chart.dispose();
  }

  private async show(whole: Entry, by: string, step: number): Promise<void> {
    const partOf = ({ attributes }: Entry): string =>
      Object.hasOwn(attributes, by) ? String(attributes[by]) : '(none)';
    const { label, of } = headline(whole);
    const parts = (await this.query({ by })).sort((a, b) => (of(b) ?? 0) - (of(a) ?? 0));
    if (this.table?.by !== by) {
      const table = new Table([{ title: by, text: partOf }, ...COLUMNS[familyOf(whole)]], {
        key: (entry) => JSON.stringify(entry.attributes),
        pageSize: 8,
      });
      this.table = { by, table };
      this.rows.replaceChildren(table.element);
    }
    this.table.table.show(parts);

    const notes = [
      `The chart shows the ${label}${parts.length > MAX_LINES ? ` of the highest ${MAX_LINES} of ${wholeNumber(parts.length)}` : ''}.`,
    ];
    if (whole.bins && parts.length > 1) {
      const average = parts.reduce((sum, { quantiles }) => sum + (quantiles[0.99] ?? NaN), 0) / parts.length;
      notes.push(
        `The true p99 is ${quantity(whole.quantiles[0.99], whole.unit)}; the average of these p99s would say ${quantity(average, whole.unit)}.`,
      );
    }
    const steps = await this.query({ by, step: String(step) });
    const drawn = parts.slice(0, MAX_LINES).map(partOf).sort();
    this.chart.draw(
      split(
        whole,
        drawn.map((value) => [value, steps.filter((entry) => partOf(entry) === value)]),
        step,
      ),
    );
    setText(this.note, notes.join(' '));
  }
}
