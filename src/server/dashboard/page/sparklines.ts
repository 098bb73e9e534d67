import { type Entry, get } from './api.js';
import type { Family } from './figures.js';
import { percentileName } from './format.js';
import { currentPeriod, stepOf } from './period.js';
import { scopeOf } from './scope.js';
import type { Column } from './table.js';
import { chosenQuantile } from './view.js';

const SVG = 'http://www.w3.org/2000/svg';
const [WIDTH, HEIGHT] = [100, 20];
const MAX_POINTS = 60;
const FRESH_MILLIS = 15_000;
/** The server takes 100 names at a time, and a URL of up to 16 kB. */
const NAMES_A_REQUEST = 100;
const CHARACTERS_A_REQUEST = 6000;

type Trend = Pick<Entry, 'name' | 'kind' | 'unit'> & { values: (number | null)[] };

const keyOf = ({ name, kind, unit }: Omit<Trend, 'values'>): string => JSON.stringify([name, kind, unit]);

/** SVG paths. */
interface Shape {
  area: string;
  line: string;
}

const PARTS = ['area', 'line'] as const;

/** From zero, so that noise looks like noise. A step without data is a gap. */
function shapeOf(values: Trend['values']): Shape {
  const known = values.filter((value) => value !== null);
  const [low, high] = [Math.min(0, ...known), Math.max(0, ...known)];
  const x = (at: number): string => ((WIDTH * at) / values.length).toFixed(1);
  const y = (value: number): string => (HEIGHT * (1 - (value - low) / (high - low || 1))).toFixed(1);
  const shape = { area: '', line: '' };
  for (const [at, value] of values.entries()) {
    if (value === null) continue;
    const [isFirst, isLast] = [at - 1, at + 1].map((beside) => (values[beside] ?? null) === null);
    const points = `${isFirst ? `${x(at)} ${y(value)}` : ''}L${x(at + 0.5)} ${y(value)}${isLast ? `H${x(at + 1)}` : ''}`;
    shape.line += (isFirst ? 'M' : '') + points;
    shape.area += (isFirst ? `M${x(at)} ${y(0)}L` : '') + points + (isLast ? `V${y(0)}Z` : '');
  }
  return shape;
}

function newSparkline(): SVGSVGElement {
  const svg = document.createElementNS(SVG, 'svg');
  svg.setAttribute('viewBox', `0 0 ${WIDTH} ${HEIGHT}`);
  svg.setAttribute('preserveAspectRatio', 'none');
  svg.setAttribute('aria-hidden', 'true');
  for (const part of PARTS) svg.appendChild(document.createElementNS(SVG, 'path')).classList.add(part);
  return svg;
}

function* inRequests(names: string[]): Generator<string[]> {
  let [some, characters] = [[] as string[], 0];
  for (const name of names) {
    some.push(name);
    characters += encodeURIComponent(name).length;
    if (some.length < NAMES_A_REQUEST && characters < CHARACTERS_A_REQUEST) continue;
    yield some;
    [some, characters] = [[], 0];
  }
  if (some.length > 0) yield some;
}

/** The overview's small charts. Only the rows that are shown are asked for, and together. */
export class Sparklines {
  private question = '';
  private readonly shapes = new Map<string, Shape>();
  private readonly loadedAt = new Map<string, number>();

  constructor(private readonly project: string) {}

  column(family: Family): Column<Entry> {
    const measure = { timers: percentileName(chosenQuantile()), counters: 'rate', gauges: 'level' }[family];
    return {
      title: `${measure} trend`,
      class: 'sparkline',
      draw: (cell, entry) => {
        if (!cell.firstChild) cell.append(newSparkline());
        const shape = this.shapes.get(keyOf(entry));
        for (const part of PARTS) cell.querySelector(`.${part}`)?.setAttribute('d', shape?.[part] ?? '');
      },
    };
  }

  async load(entries: Entry[]): Promise<void> {
    const step = String(stepOf(currentPeriod(), MAX_POINTS));
    const parameters = { ...scopeOf(this.project), step, q: String(chosenQuantile()) };
    if (this.question !== JSON.stringify(parameters)) {
      this.question = JSON.stringify(parameters);
      this.loadedAt.clear();
      this.shapes.clear();
    }
    const isStale = (name: string): boolean =>
      performance.now() - (this.loadedAt.get(name) ?? -Infinity) > FRESH_MILLIS;
    for (const names of inRequests([...new Set(entries.map(({ name }) => name))].filter(isStale))) {
      const { trends } = await get<{ trends: Trend[] }>('trends', { ...parameters, name: names });
      for (const trend of trends) this.shapes.set(keyOf(trend), shapeOf(trend.values));
      for (const name of names) this.loadedAt.set(name, performance.now());
    }
  }
}
