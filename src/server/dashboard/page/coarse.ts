import { type Entry, Refused } from './api.js';
import { SERVICE } from './conditions.js';
import { card, h, setText, wide } from './dom.js';
import { listed } from './format.js';
import { type MetricScope, Seldom, tooLarge } from './scope.js';

const PROMISED_ACCURACY = 0.01;
const FRESH_MILLIS = 60_000;

const isCoarse = ({ relativeAccuracy = 0 }: Entry): boolean => relativeAccuracy > PROMISED_ACCURACY * 1.0001;
const code = (text: string): HTMLElement => h('code', {}, text);

/** Says whose buckets make the percentiles rough, and what to set there. */
export class CoarseNotice {
  private readonly heading = h('h2');
  private readonly services = new Seldom<Entry[] | Refused>(FRESH_MILLIS);
  readonly element = wide(
    card(
      this.heading,
      false,
      h(
        'ul',
        {},
        h(
          'li',
          {},
          'In Node.js, start it with ',
          code('--require otel-sketch/register'),
          '. If it has otel-sketch already, leave ',
          code('relativeAccuracy'),
          ' and ',
          code('maxBins'),
          ' unset, and remove any View that sets buckets.',
        ),
        h(
          'li',
          {},
          'In another SDK, set ',
          code('OTEL_EXPORTER_OTLP_METRICS_DEFAULT_HISTOGRAM_AGGREGATION=base2_exponential_bucket_histogram'),
          '. For 1%, also raise the histogram’s ',
          code('max_size'),
          ' to 3072 in a View.',
        ),
      ),
    ),
  );

  constructor(private readonly metric: MetricScope) {
    this.element.classList.add('notice');
    this.element.hidden = true;
  }

  async refresh(whole: Entry): Promise<void> {
    if (isCoarse(whole)) {
      const found = await this.services.get(this.metric.parameters, () =>
        this.metric.entries({ by: SERVICE, q: '0.5' }, whole).catch(tooLarge),
      );
      const coarse = found instanceof Refused ? [] : found.filter(isCoarse);
      const names = coarse.map(({ attributes }) => String(attributes[SERVICE] ?? ''));
      setText(
        this.heading,
        `Coarse buckets from ${listed(names) || 'a sender'} make these percentiles rough`,
      );
    }
    this.element.hidden = !isCoarse(whole);
  }
}
