// Prometheus's text format, and OpenMetrics, which adds exemplars. Neither has native histograms.
import type { Exemplar } from '../../aggregate/exemplars';
import type { FamilyList, Format, WriteOptions } from './format';
import { escaped } from './labels';
import { exemplarIn, type Family, type Reading } from './series';

export const TEXT: Format = {
  contentType: 'text/plain; version=0.0.4; charset=utf-8',
  *write(families, { read, withoutHeaders }) {
    for (const family of families) {
      const { name, type, help, unit } = family;
      // The unit is a mere comment here, as the stock exporter writes it.
      const unitLine = unit && `# UNIT ${name} ${escapedComment(unit)}\n`;
      if (!withoutHeaders)
        yield `# HELP ${name} ${escapedComment(help)}\n${unitLine}# TYPE ${name} ${type}\n`;
      for (const series of readingsOf(family, read)) yield samples(family, series, []);
    }
  },
};

export const OPEN_METRICS: Format = {
  contentType: 'application/openmetrics-text; version=1.0.0; charset=utf-8',
  *write(families, { read, createdSamples, withoutHeaders, withoutEnd }) {
    for (const family of families) {
      const { name, type } = openMetricsFamily(family, families);
      const unitLine = family.unitSuffix && type !== 'unknown' ? `# UNIT ${name} ${family.unitSuffix}\n` : '';
      if (!withoutHeaders)
        yield `# HELP ${name} ${escaped(family.help)}\n${unitLine}# TYPE ${name} ${type}\n`;
      const created = `${name}_created`;
      const hasCreated =
        createdSamples && (type === 'counter' || type === 'histogram') && !families.get(created);
      for (const series of readingsOf(family, read)) {
        const createdLine = hasCreated ? line(created, series.labelText, series.start / 1000) : '';
        yield samples(family, series, series.exemplars) + createdLine;
      }
    }
    if (!withoutEnd) yield '# EOF\n';
  },
};

/** OpenMetrics names a counter's family without `_total`. If another has that name, it gives up its type instead. */
function openMetricsFamily({ name, type }: Family, families: FamilyList): { name: string; type: string } {
  if (type !== 'counter') return { name, type };
  const stem = name.slice(0, -'_total'.length);
  return stem === '' || families.get(stem) ? { name, type: 'unknown' } : { name: stem, type };
}

function* readingsOf(family: Family, read: WriteOptions['read']): Generator<Reading> {
  for (const series of family.series.values()) yield read ? read(series) : series;
}

function samples({ name, type }: Family, series: Reading, exemplars: readonly Exemplar[]): string {
  const { labelText, value, count, boundaries, under } = series;
  if (type !== 'histogram') return line(name, labelText, value);
  const lead = `${name}_bucket{${labelText}${labelText && ','}le="`;
  let text = '';
  for (let at = 0; at <= boundaries.length; at++) {
    const exemplar = exemplarText(exemplarIn(exemplars, boundaries, at));
    text += `${lead}${boundaries[at] ?? '+Inf'}"} ${under[at] ?? count}${exemplar}\n`;
  }
  return text + line(`${name}_count`, labelText, count) + line(`${name}_sum`, labelText, value);
}

/** Nothing for a value that is not known. */
function line(name: string, labelText: string, value: number | undefined): string {
  if (value === undefined) return '';
  const number = Number.isFinite(value) ? value : value > 0 ? '+Inf' : '-Inf';
  return labelText ? `${name}{${labelText}} ${number}\n` : `${name} ${number}\n`;
}

function exemplarText(exemplar: Exemplar | undefined): string {
  if (!exemplar) return '';
  const { traceId, spanId, value, time } = exemplar;
  return ` # {trace_id="${escaped(traceId)}",span_id="${escaped(spanId)}"} ${value} ${time / 1000}`;
}

function escapedComment(text: string): string {
  return text.replaceAll('\\', '\\\\').replaceAll('\n', '\\n');
}
