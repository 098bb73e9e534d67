import type { RawAttributes } from '../aggregate/attributes';
import { ensure } from '../util/maps';

const ownsKey = Object.prototype.hasOwnProperty;

/** A step along the attributes. Most steps have one key and many have one value, and those need no map. */
class Step<T> {
  key: string | undefined = undefined;
  otherKeys: Map<string, Step<T>> | undefined = undefined;
  value: unknown = undefined;
  next: Step<T> | undefined = undefined;
  otherValues: Map<unknown, Step<T>> | undefined = undefined;
  found: T | undefined = undefined;
}

/**
 * A cache from attributes to their series that sorts and allocates nothing: it walks keys and values in
 * the order that the caller wrote them. Another order is another path to the same series.
 */
export class AttributeTrie<T> {
  private root = new Step<T>();
  private steps = 0;

  /** Past `maxSteps` it starts afresh. */
  constructor(private readonly maxSteps: number) {}

  find(attributes: RawAttributes): T | undefined {
    let step: Step<T> | undefined = this.root;
    for (const key in attributes) {
      // V8 removes this call, in exactly this form, from a for-in loop over a plain object.
      if (!ownsKey.call(attributes, key)) continue;
      if (step.key !== key) step = step.otherKeys?.get(key);
      if (step === undefined) return undefined;
      const value: unknown = attributes[key];
      step =
        step.otherValues === undefined
          ? step.value === value
            ? step.next
            : undefined
          : step.otherValues.get(value);
      if (step === undefined) return undefined;
    }
    return step.found;
  }

  /** Attributes with an array are not remembered: it may have changed by the next call. */
  remember(entries: readonly [key: string, value: unknown][], found: T): void {
    if (entries.some(([, value]) => (Object(value) === value ? true : Number.isNaN(value)))) return;
    if (this.steps > this.maxSteps) this.clear();
    let step = this.root;
    for (const [key, value] of entries) {
      step.key ??= key;
      if (step.key !== key) {
        step.otherKeys ??= new Map();
        step = this.stepIn(step.otherKeys, key);
      }
      if (step.next === undefined) {
        step.value = value;
        step.next = this.newStep();
      } else if (step.value !== value) {
        step.otherValues ??= new Map([[step.value, step.next]]);
      }
      step = step.otherValues ? this.stepIn(step.otherValues, value) : step.next;
    }
    step.found = found;
  }

  clear(): void {
    this.root = new Step();
    this.steps = 0;
  }

  private stepIn<K>(steps: Map<K, Step<T>>, key: K): Step<T> {
    return ensure(steps, key, () => this.newStep());
  }

  private newStep(): Step<T> {
    this.steps++;
    return new Step();
  }
}
