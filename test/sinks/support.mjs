import { decodeMessage } from '../../dist/encoding/otlp-schema.js';
import { ensure } from '../../dist/util/maps.js';
import { backend, scratch } from '../support/harness.mjs';

/** A temp folder of this test's own, so that it finds no slot or note of an earlier run with the same port. */
export function ownTempFolder(t) {
  const [before, folder] = [process.env.TMPDIR, scratch(t)];
  process.env.TMPDIR = folder;
  t.after(() => {
    if (before === undefined) delete process.env.TMPDIR;
    else process.env.TMPDIR = before;
  });
  return folder;
}

/** An OTLP backend. `points` gives the number points of a metric, each with the id of its writer. */
export async function otlpBackend(t, isUp = () => true) {
  const { endpoint, requests } = await backend(t, () => [isUp() ? 200 : 503]);
  const points = (wanted) =>
    requests
      .filter(({ status }) => status === 200)
      .flatMap(({ body }) => decodeMessage('Request', body).resourceMetrics)
      .flatMap(({ resource, scopeMetrics = [] }) => {
        const id = resource.attributes?.find(({ key }) => key === 'service.instance.id')?.value.stringValue;
        return scopeMetrics
          .flatMap(({ metrics }) => metrics.filter(({ name }) => name === wanted))
          .flatMap(({ sum, gauge }) => (sum ?? gauge).dataPoints)
          .map(({ asDouble, flags, startTimeUnixNano, timeUnixNano }) => ({
            id,
            value: flags === 1 ? 'ended' : asDouble,
            start: startTimeUnixNano,
            time: timeUnixNano,
          }));
      });
  return { endpoint, points };
}

/** Keeps points by SignalFx's documented rules: only in order, and a cumulative counter that falls was reset. */
export async function signalfxBackend(t, isUp = () => true) {
  const { endpoint, requests } = await backend(t, () => (isUp() ? [200, '"OK"'] : [503]));
  const seriesOf = (wanted) => {
    const series = new Map();
    const all = requests.filter(({ status }) => status === 200).flatMap((each) => Object.values(each.json()));
    for (const { metric, dimensions, value, timestamp } of all.flat()) {
      if (metric !== wanted) continue;
      const kept = ensure(series, JSON.stringify(dimensions), () => []);
      if (timestamp > (kept.at(-1)?.timestamp ?? 0)) kept.push({ value, timestamp });
    }
    return [...series.values()].map((kept) => kept.map(({ value }) => value));
  };
  return { endpoint, seriesOf };
}

/** What a running total has counted, for a backend that knows a reset only by a fall. */
export const counted = (values) =>
  values.reduce((sum, value, at) => sum + (value >= values[at - 1] ? value - values[at - 1] : value), 0);
