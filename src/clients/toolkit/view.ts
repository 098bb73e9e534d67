import type { Attributes } from '@opentelemetry/api';
import type { Kind } from '../../aggregate/aggregate';
import { bounded } from '../../util/text';
import { Registry } from '../registry';
import { Handle, type Setting, withDefaults } from './handle';
import type { Collector, MetricOptions, MetricsView, Scope } from './types';

export class View implements MetricsView {
  private collectors: Map<Collector, () => void> | undefined;

  constructor(
    private readonly setting: Setting,
    private readonly prefix = '',
  ) {}

  counter(name: string, options?: MetricOptions): Handle {
    return this.handle('counter', name, options);
  }

  marker(name: string, options?: MetricOptions): Handle {
    return this.handle('counter', name, options);
  }

  gauge(name: string, options?: MetricOptions): Handle {
    return this.handle('gauge', name, options);
  }

  histogram(name: string, options?: MetricOptions): Handle {
    return this.handle('histogram', name, options);
  }

  timer(name: string, options?: MetricOptions): Handle {
    return this.handle('histogram', name, { ...options, unit: 'ms' });
  }

  withPrefix(prefix: string): View {
    return new View(
      this.setting,
      prefix ? `${this.prefix}${String(prefix).replace(/\.+$/, '')}.` : this.prefix,
    );
  }

  withAttributes(attributes: Attributes): View {
    return this.with({ attributes: withDefaults(this.setting, attributes) });
  }

  sampled(rate: number): View {
    if (!(typeof rate === 'number' && rate > 0 && rate <= 1))
      throw new RangeError('a sampling rate must be above 0 and at most 1');
    return this.with({ rate: this.setting.rate * rate });
  }

  scope(attributes?: Attributes): Scope {
    const { outlet } = this.setting;
    const registry = new Registry(outlet.registry.options);
    const end = (): void => {
      registry.onList = () => queueMicrotask(end);
      for (const aggregate of registry.collect(true)) outlet.pass(aggregate, false);
    };
    return Object.assign(this.with({ registry, attributes: withDefaults(this.setting, attributes) }), {
      end,
    });
  }

  addCollector(collector: Collector): void {
    if (typeof collector !== 'function') throw new TypeError('a collector must be a function');
    this.collectors ??= new Map();
    if (this.collectors.has(collector)) return;
    this.collectors.set(
      collector,
      this.setting.outlet.addCollector((registry) => collector(this.with({ registry }))),
    );
  }

  removeCollector(collector: Collector): void {
    this.collectors?.get(collector)?.();
    this.collectors?.delete(collector);
  }

  private with(change: Partial<Setting>): View {
    return new View({ ...this.setting, ...change }, this.prefix);
  }

  private handle(kind: Kind, name: string, options: MetricOptions | undefined): Handle {
    const { unit = '', description } = options ?? {};
    const metric = {
      name: bounded(this.prefix + (String(name) || 'unnamed')),
      unit: String(unit),
      kind,
      description: description && String(description),
    };
    return new Handle(this.setting, this.setting.registry.entry(metric));
  }
}
