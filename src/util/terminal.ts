// Users' text on its way to a terminal.

/** What a terminal obeys instead of showing: control characters, line separators, and marks that reorder text. */
const OBEYED = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** One line that does nothing but show. */
export function printable(text: string): string {
  return text.replace(OBEYED, '�');
}

/** As harmless, and yet it parses to the exact value. */
export function printableJson(value: unknown): string {
  const escaped = (character: string): string =>
    `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(value).replace(OBEYED, escaped);
}

/** Rows in aligned columns, with numbers to the right. */
export function textTable(rows: string[][], isNumeric: (column: number) => boolean): string {
  const cells = rows.map((row) => row.map(printable));
  const widths = cells[0].map((_, column) =>
    cells.reduce((widest, row) => Math.max(widest, row[column].length), 0),
  );
  const padded = (cell: string, column: number): string =>
    isNumeric(column) ? cell.padStart(widths[column]) : cell.padEnd(widths[column]);
  return cells.map((row) => row.map(padded).join('  ').trimEnd()).join('\n');
}
