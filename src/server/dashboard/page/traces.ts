import type UPlot from 'uplot';
import { type Exemplar, settings } from './api.js';
import { h, setChildren } from './dom.js';
import { clock, quantity } from './format.js';

/** A dot that would be nearer than this to a slower one is left out, so that each can be hit. */
const DOT_PIXELS = { wide: 14, narrow: 24 };
const NARROW = matchMedia('(max-width: 760px)');
const MOVES: Record<string, number> = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 };

interface Dot {
  exemplar: Exemplar;
  x: number;
  y: number;
}

const keyOf = ({ spanId, time, value }: Exemplar): string => `${spanId} ${time} ${value}`;

/** A link to the trace where the operator has set a template, and otherwise undefined. */
function linkToTrace({ traceId, spanId }: Exemplar, ...content: string[]): HTMLElement | undefined {
  const href = settings.traceUrl?.replaceAll('{traceId}', traceId).replaceAll('{spanId}', spanId);
  return href ? h('a', { href, target: '_blank', rel: 'noopener noreferrer' }, ...content) : undefined;
}

/** Slowest first, in pixels from the chart's corner. */
function place(exemplars: Exemplar[], chart: UPlot): Dot[] {
  const position = (value: number, scale: 'x' | 'y'): number => {
    const { min = value, max = value } = chart.scales[scale];
    return chart.valToPos(Math.min(Math.max(value, min), max), scale, true) / devicePixelRatio;
  };
  const room = NARROW.matches ? DOT_PIXELS.narrow : DOT_PIXELS.wide;
  const dots: Dot[] = [];
  for (const exemplar of exemplars.toSorted((a, b) => b.value - a.value)) {
    const [x, y] = [position(exemplar.time, 'x'), position(exemplar.value, 'y')];
    if (dots.every((dot) => Math.hypot(dot.x - x, dot.y - y) >= room)) dots.push({ exemplar, x, y });
  }
  return dots;
}

/** The heatmap's exemplars. Together they are one stop of the tab key, and the arrow keys move among them. */
export class Traces {
  readonly dots = h('div', { class: 'dots', role: 'toolbar', 'aria-label': 'Traces, slowest first' });
  readonly caption = h('p', { class: 'trace' });
  private elements = new Map<string, HTMLElement>();
  private slowest: Exemplar | undefined;
  private chosen: Exemplar | undefined;
  private unit = '';

  constructor() {
    this.dots.addEventListener('keydown', (event) => {
      const all = [...this.elements.values()];
      const next = all[all.indexOf(event.target as HTMLElement) + MOVES[event.key]];
      if (!next) return;
      event.preventDefault();
      next.focus();
    });
  }

  show(exemplars: Exemplar[], unit: string, chart: UPlot): void {
    this.unit = unit;
    const dots = place(exemplars, chart);
    const before = this.elements;
    this.elements = new Map();
    for (const { exemplar, x, y } of dots) {
      const element = before.get(keyOf(exemplar)) ?? this.dots.appendChild(this.newDot(exemplar));
      element.style.left = `${x}px`;
      element.style.top = `${y}px`;
      this.elements.set(keyOf(exemplar), element);
    }
    for (const [key, element] of before) if (!this.elements.has(key)) element.remove();
    this.slowest = dots[0]?.exemplar;
    this.choose(this.chosen);
  }

  /** A trace that was chosen stays in the caption until the reader turns to other data. */
  forgetChoice(): void {
    this.chosen = undefined;
  }

  private describe({ value, time }: Exemplar): string {
    return `${quantity(value, this.unit)} on ${clock(time, 'date', 'time', 'seconds')}`;
  }

  private newDot(exemplar: Exemplar): HTMLElement {
    const element = linkToTrace(exemplar) ?? h('button', { type: 'button' });
    element.title = `Trace of ${this.describe(exemplar)}`;
    for (const event of ['click', 'focus']) element.addEventListener(event, () => this.choose(exemplar));
    return element;
  }

  private choose(exemplar: Exemplar | undefined): void {
    this.chosen = exemplar;
    const shown = exemplar ?? this.slowest;
    const marked = shown && this.elements.get(keyOf(shown));
    const tabStop = marked ?? this.elements.values().next().value;
    for (const element of this.elements.values()) {
      element.tabIndex = element === tabStop ? 0 : -1;
      element.classList.toggle('chosen', element === marked);
    }
    const none = 'No traces came with these values. With tracing on, sampled requests appear here as dots.';
    setChildren(this.caption, shown ? this.captionOf(shown) : [h('span', { class: 'muted' }, none)]);
  }

  private captionOf(exemplar: Exemplar): HTMLElement[] {
    const id = (label: string, text: string): HTMLElement =>
      h('span', { class: 'muted' }, `${label} `, h('code', {}, text));
    const link = linkToTrace(exemplar, 'Open the trace ↗');
    return [
      h('strong', {}, `${this.chosen ? 'Chosen' : 'Slowest'} trace: ${this.describe(exemplar)}`),
      id('trace', exemplar.traceId),
      id('span', exemplar.spanId),
      ...(link ? [link] : []),
    ];
  }
}
