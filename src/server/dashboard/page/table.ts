import { h, setName, setText } from './dom.js';
import { whole } from './format.js';

export interface Column<Item> {
  title: string;
  text?(item: Item): string;
  /** A click anywhere on the row follows it. */
  href?(item: Item): string | undefined;
  /** Fills the cell with something other than text. */
  draw?(cell: Element, item: Item): void;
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
    private readonly options: {
      key(item: Item): string;
      rowClass?(item: Item): string;
      pageSize: number;
      onMore?(): void;
    },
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
      options.onMore?.();
    });
    this.body.addEventListener('click', ({ target }) => {
      const clicked = target as Element;
      if (!clicked.closest('a') && getSelection()?.isCollapsed)
        clicked.closest('tr')?.querySelector<HTMLElement>('a[href]')?.click();
    });
    this.show([]);
  }

  get visible(): Item[] {
    return this.items.slice(0, this.shown);
  }

  show(items: readonly Item[]): void {
    this.items = items;
    const page = new Map(this.visible.map((item) => [this.options.key(item), item]));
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
    for (const [at, column] of this.columns.entries()) {
      const cell = column.href ? row.cells[at].children[0] : row.cells[at];
      if (column.text) setName(cell, column.text(item));
      column.draw?.(cell, item);
      const href = column.href?.(item);
      if (href) cell.setAttribute('href', href);
      else cell.removeAttribute('href');
    }
  }
}
