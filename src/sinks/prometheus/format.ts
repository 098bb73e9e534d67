// The formats of a scrape, and which of them a scraper gets.
import { nextTurn, type Task } from '../../util/tasks';
import type { PrometheusOptions } from './options';
import type { Family, Reading, Series } from './series';
import { OPEN_METRICS, TEXT } from './text';

export interface WriteOptions extends Pick<PrometheusOptions, 'histograms' | 'maxBuckets'> {
  /** Whether OpenMetrics gets `_created` samples. */
  createdSamples?: boolean;
  /** For a body that is written in several calls: the families go on from the last call, and another follows. */
  withoutHeaders?: boolean;
  withoutEnd?: boolean;
  /** What to write for a series, if not the series as it stands. */
  read?(series: Series): Reading;
}

export interface FamilyList extends Iterable<Family> {
  /** Truthy if the body has a family of this name. */
  get(name: string): unknown;
}

export interface Format {
  contentType: string;
  /** The body in pieces, with at most one series' work for each. The families may change between two pieces. */
  write(families: FamilyList, options: WriteOptions): Iterable<string | Uint8Array>;
}

/** The format that an `Accept` header rates highest, or else the first of several. Plain text is always on offer. */
export function negotiate(accept = ''): Format {
  let best = { format: (): Format => TEXT, quality: 0 };
  for (const range of accept.toLowerCase().split(',')) {
    const [type, ...parameters] = range.split(';').map((part) => part.replace(/[\s"]/g, ''));
    const quality = Number(parameters.find((each) => each.startsWith('q='))?.slice(2) ?? 1);
    const format = offerFor(type, parameters);
    if (format && quality > best.quality) best = { format, quality };
  }
  return best.format();
}

function offerFor(type: string, parameters: string[]): (() => Format) | undefined {
  if (['text/plain', 'text/*', '*/*'].includes(type)) return () => TEXT;
  if (type === 'application/openmetrics-text') {
    const version = parameters.find((each) => each.startsWith('version=')) ?? 'version=1.0.0';
    return ['version=1.0.0', 'version=0.0.1'].includes(version) ? () => OPEN_METRICS : undefined;
  }
  const isProtobuf =
    type === 'application/vnd.google.protobuf' &&
    parameters.includes('proto=io.prometheus.client.metricfamily') &&
    parameters.includes('encoding=delimited');
  return isProtobuf ? protobuf : undefined;
}

function protobuf(): Format {
  return (require('./protobuf') as typeof import('./protobuf')).PROTOBUF;
}

/** Loads the protobuf format a part at a time. All at once, it would hold up the application. */
export function* loadProtobuf(): Task {
  require('protobufjs/minimal');
  yield nextTurn();
  require('protobufjs');
  yield nextTurn();
  const { compile }: typeof import('./protobuf') = require('./protobuf');
  yield* compile();
}
