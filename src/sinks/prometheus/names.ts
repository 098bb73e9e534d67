// A metric's name in Prometheus. It depends on that metric alone.
import type { Kind, Metric } from '../../aggregate/aggregate';
import { MAX_TEXT, restricted } from '../../util/text';

export type FamilyType = 'counter' | 'gauge' | 'histogram';

export const TYPES: Record<Kind, FamilyType> = {
  counter: 'counter',
  updown: 'gauge',
  gauge: 'gauge',
  histogram: 'histogram',
};

/** UCUM's units as the words that OTel's specification gives them. */
const UNITS = new Map(
  Object.entries({
    d: 'days',
    h: 'hours',
    min: 'minutes',
    s: 'seconds',
    ms: 'milliseconds',
    us: 'microseconds',
    ns: 'nanoseconds',
    By: 'bytes',
    KiBy: 'kibibytes',
    MiBy: 'mebibytes',
    GiBy: 'gibibytes',
    TiBy: 'tebibytes',
    kBy: 'kilobytes',
    KBy: 'kilobytes',
    MBy: 'megabytes',
    GBy: 'gigabytes',
    TBy: 'terabytes',
    m: 'meters',
    V: 'volts',
    A: 'amperes',
    J: 'joules',
    W: 'watts',
    g: 'grams',
    Cel: 'celsius',
    Hz: 'hertz',
    '%': 'percent',
    '1': '',
  }),
);

const PER_UNITS = new Map(
  Object.entries({
    s: 'second',
    m: 'minute',
    min: 'minute',
    h: 'hour',
    d: 'day',
    w: 'week',
    wk: 'week',
    mo: 'month',
    y: 'year',
    a: 'year',
  }),
);

/** Each run of what a name may not hold becomes one `_`. */
export function underscored(text: string): string {
  return text.replace(/[^a-zA-Z\d]+/g, '_');
}

/** `By/s` is `bytes_per_second`. What stands in braces is a note and no unit. */
export function unitWords({ unit, kind }: Metric): string {
  if (unit === '1') return kind === 'gauge' ? 'ratio' : '';
  const [main, per] = unit.replace(/\{[^{}]*\}/g, '').split('/');
  const words = `${UNITS.get(main) ?? main}${per ? `_per_${PER_UNITS.get(per) ?? per}` : ''}`;
  return underscored(words).replace(/^_|_$/g, '');
}

export function familyName(metric: Metric, hasUnitSuffix: boolean): string {
  const isCounter = metric.kind === 'counter';
  // OTel allows only ASCII here. Names in other scripts would all become `_`, and so they get a mark.
  let name = underscored(restricted(metric.name, /\W/g, MAX_TEXT)).replace(/^(?=\d)/, '_');
  if (isCounter) name = name.replace(/_total$/, '');
  const unit = hasUnitSuffix ? unitWords(metric) : '';
  if (unit && !`_${name}`.endsWith(`_${unit}`)) name = underscored(`${name}_${unit}`);
  return isCounter ? `${name}_total` : name;
}

/** Every name that a family's samples have. No other family may use one of them. */
export function sampleNames(name: string, type: FamilyType): string[] {
  return type === 'histogram' ? [name, `${name}_bucket`, `${name}_count`, `${name}_sum`] : [name];
}
