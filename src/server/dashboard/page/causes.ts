import { type Entry, get, Refused } from './api.js';
import { narrowedTo, shortName } from './conditions.js';
import { card, h, setChildren, setText } from './dom.js';
import { percent, quantity } from './format.js';
import { type MetricScope, Seldom, tooLarge } from './scope.js';
import { chosenQuantile } from './view.js';

const FRESH_MILLIS = 10_000;
const CAUSES_SHOWN = 4;
/** The server names nothing from fewer. */
const MIN_SLOW_REQUESTS = 5;

interface Tally {
  count: number;
  slow: number;
}

interface Cause extends Tally {
  key: string;
  value: unknown;
}

interface Tail extends Tally {
  unit: string;
  threshold: number;
  causes: Cause[];
}

interface Answer {
  series: Tail[];
  warnings?: string[];
}

function bar(share: number, style: string): HTMLElement {
  const filled = h('span', { class: style });
  filled.style.width = `${(100 * share).toFixed(1)}%`;
  return h('span', { class: 'bar' }, filled);
}

function item({ key, value, count, slow }: Cause, all: Tally, slowest: string): HTMLElement {
  const [share, shareOfSlow] = [count / all.count, slow / all.slow];
  const href = narrowedTo(key, value);
  return h(
    'li',
    {},
    h(
      'a',
      href ? { href } : {},
      h('strong', {}, `${shortName(key)} ${String(value) || '(empty)'}`),
      `: ${percent(share)} of requests, ${percent(shareOfSlow)} of the ${slowest}`,
      bar(share, 'usual'),
      bar(shareOfSlow, 'slow'),
    ),
  );
}

/** "What is slow?" The attribute values that hold more than their share of the slowest requests. */
export class Causes {
  private readonly aside = h('span', { class: 'muted' });
  private readonly list = h('ol', { class: 'causes' });
  private readonly note = h('p', { class: 'muted' }, 'Comparing…');
  private readonly answer = new Seldom<Answer | Refused>(FRESH_MILLIS);
  readonly element = card('What is slow?', this.aside, this.list, this.note);

  constructor(private readonly metric: MetricScope) {}

  async refresh({ unit }: Entry): Promise<void> {
    const parameters = { ...this.metric.parameters, q: String(chosenQuantile()) };
    const answer = await this.answer.get(parameters, () => get<Answer>('slow', parameters).catch(tooLarge));
    const { series, warnings = [] } =
      answer instanceof Refused ? { series: [], warnings: [answer.message] } : answer;
    const tail = series.find((each) => each.unit === unit);
    // Where many requests take equally long, the slow ones may be far from the share that was asked for.
    const slowShare = tail ? Number((tail.slow / tail.count).toPrecision(1)) : NaN;
    const slowest = `slowest ${percent(slowShare)}`;
    setChildren(
      this.list,
      tail?.causes.slice(0, CAUSES_SHOWN).map((cause) => item(cause, tail, slowest)) ?? [],
    );
    setText(this.aside, tail ? `${quantity(tail.slow)} above ${quantity(tail.threshold, unit)}` : '');
    setText(this.note, [tail && verdictOn(tail), ...warnings].filter(Boolean).join(' Note: '));
  }
}

function verdictOn({ slow, causes }: Tail): string {
  if (causes.length > 0) return 'Choose one to see only its requests.';
  if (slow < MIN_SLOW_REQUESTS)
    return 'There are too few slow requests to tell. Try a longer range or a lower percentile.';
  return 'Nothing stands out: no attribute value holds clearly more than its share of the slow requests.';
}
