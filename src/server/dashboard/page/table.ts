import { h, setName, setText } from './dom.js';
import { whole } from './format.js';

export interface Column<Item> {
  title: string;
  text(item: Item): string;
  href?(item: Item): string;
  /** `optional` is left out on a narrow screen. */
  class?: string;
}

/** A table that shows a page of its rows at a time, and updates them in place so that focus stays. */
export class Table<Item> {
  readonly element: HTMLElement;
  private readonly body = h('tbody');
  private readonly more = h('button', { type: 'button', class: 'more' });
  private rows = new Map<string, HTMLTableRowElement>();
  private items: readonly Item[] = [];
  private shown: number;

  constructor(
    private readonly columns: Column<Item>[],
    private readonly options: { key(item: Item): string; rowClass?(item: Item): string; pageSize: number },
  ) {
    const head = h(
      'tr',
      {},
      ...columns.map((column) => h('th', { scope: 'col', class: column.class ?? '' }, column.title)),
    );
    this.element = h('div', {}, h('table', {}, h('thead', {}, head), this.body), this.more);
    this.shown = options.pageSize;
    this.more.addEventListener('click', () => {
      this.shown += 100;
      this.show(this.items);
    });
    this.show([]);
  }

  show(items: readonly Item[]): void {
    this.items = items;
    const page = new Map(items.slice(0, this.shown).map((item) => [this.options.key(item), item]));
    for (const [key, row] of this.rows) if (!page.has(key)) row.remove();
    const rows = Array.from(page, ([key, item], at): [string, HTMLTableRowElement] => {
      const row = this.rows.get(key) ?? this.newRow();
      this.fill(row, item);
      if (this.body.children[at] !== row) this.body.insertBefore(row, this.body.children[at] ?? null);
      return [key, row];
    });
    this.rows = new Map(rows);
    this.more.hidden = items.length <= this.shown;
    setText(this.more, `Show more (${whole(items.length - this.shown)} not shown)`);
  }

  private newRow(): HTMLTableRowElement {
    return h(
      'tr',
      {},
      ...this.columns.map((column) => h('td', { class: column.class ?? '' }, column.href && h('a'))),
    );
  }

  private fill(row: HTMLTableRowElement, item: Item): void {
    row.className = this.options.rowClass?.(item) ?? '';
    this.columns.forEach((column, at) => {
      const cell = row.cells[at].firstElementChild ?? row.cells[at];
      setName(cell, column.text(item));
      if (column.href) cell.setAttribute('href', column.href(item));
    });
  }
}
