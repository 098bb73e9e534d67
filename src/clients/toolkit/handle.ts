import type { Attributes } from '@opentelemetry/api';
import { aggregateOf, type Measured } from '../../aggregate/aggregate';
import { joinAttributes, type RawAttributes } from '../../aggregate/attributes';
import { Recorder } from '../../recording/recorder';
import { isCount } from '../../sketch/limits';
import { messageOf } from '../../util/text';
import type { Entry, Registry } from '../registry';
import { timed } from '../timing';
import type { Outlet } from './outlet';
import type { Counter, Gauge, Marker, Timer } from './types';

const NOT_YET = new Recorder({}, false);

/** What a view passes on to its metrics. */
export interface Setting {
  outlet: Outlet;
  registry: Registry;
  attributes: RawAttributes;
  rate: number;
}

/** For attributes that are kept. The caller may change its arrays afterwards. */
export function withDefaults(setting: Setting, attributes: Attributes | undefined): RawAttributes {
  const entries = Object.entries({ ...setting.attributes, ...attributes });
  return Object.fromEntries(entries.map(([key, value]) => [key, Array.isArray(value) ? [...value] : value]));
}

/** Every kind of metric; its type hides the methods of the other kinds. */
export class Handle implements Counter, Marker, Gauge, Timer {
  /** That of the default attributes. It is never open where values are sampled or passed on at once. */
  private recorder = NOT_YET;

  constructor(
    private readonly setting: Setting,
    private entry: Entry,
  ) {}

  record(value: number, attributes?: Attributes): void {
    if (attributes === undefined && this.recorder.isOpen && Number.isFinite(value))
      this.recorder.record(value, 1);
    else this.recordInFull(value, attributes);
  }

  add(amount = 1, attributes?: Attributes): void {
    this.record(amount, attributes);
  }

  mark(attributes?: Attributes): void {
    this.record(1, attributes);
  }

  set(value: number, attributes?: Attributes): void {
    this.record(value, attributes);
  }

  bind(attributes: Attributes): this {
    return new Handle(
      { ...this.setting, attributes: withDefaults(this.setting, attributes) },
      this.entry,
    ) as this;
  }

  addSummary(summary: { count: number; sum: number; sumSquares?: number }, attributes?: Attributes): void {
    this.guarded(() => {
      const { count, sum, sumSquares } = summary;
      if (!isCount(count) || !Number.isFinite(sum))
        throw new RangeError('a summary needs a count and a finite sum');
      if (count > 0) this.setting.outlet.hold(this.aggregate({ count, sum, sumSquares }, attributes));
    });
  }

  start(attributes?: Attributes): (moreAttributes?: Attributes) => number {
    const began = performance.now();
    let millis: number | undefined;
    return (more) => {
      if (millis === undefined) {
        millis = performance.now() - began;
        this.record(millis, more ? { ...attributes, ...more } : attributes);
      }
      return millis;
    };
  }

  time<Result>(work: () => Result, attributes?: Attributes): Result {
    return timed(work, (millis) => this.record(millis, attributes));
  }

  wrap<This, Parameters extends unknown[], Result>(
    work: (this: This, ...parameters: Parameters) => Result,
    attributes?: Attributes,
  ): (this: This, ...parameters: Parameters) => Result {
    const handle = this;
    return function (...parameters) {
      return handle.time(() => work.apply(this, parameters), attributes);
    };
  }

  private recordInFull(value: number, attributes: Attributes | undefined): void {
    const { outlet, registry, attributes: defaults } = this.setting;
    this.entry = registry.current(this.entry);
    const { table } = this.entry;
    const rate = table.metric.kind === 'gauge' ? 1 : this.setting.rate;
    if (rate < 1 && Math.random() >= rate) return;
    this.guarded(() => {
      if (outlet.isImmediate && registry === outlet.registry && Number.isFinite(value)) {
        const one = new Recorder(joinAttributes(defaults, attributes ?? {}), false);
        one.open(table.metric.kind === 'histogram' ? registry.options.sketchOptions : undefined);
        one.record(value, 1 / rate);
        outlet.pass(one.take({ ...table.metric, start: Date.now(), end: Date.now() }), true);
        return;
      }
      registry.record(this.entry, value, attributes ? { ...defaults, ...attributes } : defaults, 1 / rate);
      if (!attributes && rate === 1 && Number.isFinite(value)) this.recorder = table.recorderFor(defaults);
    });
  }

  private aggregate(measured: Measured, attributes: Attributes = {}): ReturnType<typeof aggregateOf> {
    return aggregateOf(
      this.entry.table.metric,
      joinAttributes(this.setting.attributes, attributes),
      Date.now(),
      Date.now(),
      measured,
    );
  }

  private guarded(record: () => void): void {
    try {
      record();
    } catch (error) {
      this.setting.registry.options.reject(1, this.entry.table.metric.name, messageOf(error));
    }
  }
}
