// The controls that narrow every screen: the time range, and a chip for each condition.
import type { Attribute } from './api.js';
import { conditionFor, partsOf, shortName } from './conditions.js';
import { byId, h, setChildren, setOptions } from './dom.js';
import { currentPeriod, MINUTE, RANGES, zoomTo } from './period.js';
import { currentView, go, linkTo } from './view.js';

const CHOSEN_TIMES = 'chosen';
const SUGGESTIONS_A_KEY = 30;
const MAX_SUGGESTIONS = 300;

const rangeSelect = byId<HTMLSelectElement>('range');
const [fromInput, toInput, conditionInput] = ['from', 'to', 'condition'].map(byId<HTMLInputElement>);
const [times, apply] = ['times', 'apply'].map(byId);

/** The times that the inputs were last given. A refresh leaves alone what the reader has typed since. */
let shownTimes = '';

function localText(time: number): string {
  return new Date(time - new Date(time).getTimezoneOffset() * MINUTE).toJSON()?.slice(0, 16) ?? '';
}

function chip(condition: string): HTMLElement {
  const { key, operator, pattern } = partsOf(condition) ?? { key: condition, operator: '', pattern: '' };
  const href = linkTo({ where: currentView().where.filter((other) => other !== condition) });
  return h(
    'span',
    { class: 'chip', title: condition },
    h('span', {}, `${shortName(key)} ${operator.replace('!=', '≠')} `, h('strong', {}, pattern || '(none)')),
    h('a', { href, class: 'remove', 'aria-label': `Remove ${condition}` }, '×'),
  );
}

export function showFilters(): void {
  const { from, to, range } = currentPeriod();
  const ranges = Array.from(RANGES, ([name, { label }]): [string, string] => [name, label]);
  setOptions(rangeSelect, [...ranges, [CHOSEN_TIMES, 'From – to']], range ?? CHOSEN_TIMES);
  setChildren(byId('chips'), currentView().where.map(chip));
  byId<HTMLAnchorElement>('unzoom').href = linkTo({ from: '', to: '' });
  times.hidden = range !== undefined;
  if (shownTimes === `${from} ${to}`) return;
  shownTimes = `${from} ${to}`;
  fromInput.value = localText(from);
  toInput.value = localText(to);
  toInput.setCustomValidity('');
  apply.hidden = true;
}

/** What the filter's input offers while the reader types. */
export function suggestFilters(attributes: Attribute[]): void {
  const options = attributes
    .flatMap(({ key, values }) =>
      values.slice(0, SUGGESTIONS_A_KEY).flatMap((value) => conditionFor(key, value) ?? []),
    )
    .slice(0, MAX_SUGGESTIONS)
    .map((value) => h('option', { value }));
  setChildren(byId('conditions'), options);
}

rangeSelect.addEventListener('change', () => {
  const { from, to } = currentPeriod();
  if (rangeSelect.value === CHOSEN_TIMES) zoomTo(from, to);
  else go(linkTo({ range: rangeSelect.value, from: '', to: '' }));
});

const typedTimes = (): number[] => [fromInput, toInput].map(({ value }) => Date.parse(value));
times.addEventListener('input', () => {
  const [from, to] = typedTimes();
  toInput.setCustomValidity(from < to ? '' : 'The end must be after the start.');
  apply.hidden = false;
});
times.addEventListener('submit', (event) => {
  event.preventDefault();
  const [from, to] = typedTimes();
  zoomTo(from, to);
});

conditionInput.addEventListener('input', () => conditionInput.setCustomValidity(''));
byId('add').addEventListener('submit', (event) => {
  event.preventDefault();
  const parts = partsOf(conditionInput.value.trim());
  if (!parts) {
    conditionInput.setCustomValidity('Write key=value or key!=value. A * stands for any text.');
    conditionInput.reportValidity();
    return;
  }
  conditionInput.value = '';
  const condition = parts.key.trim() + parts.operator + parts.pattern.trim();
  go(linkTo({ where: [...currentView().where, condition] }));
});
