import type { PartialAggregate } from '../aggregate/aggregate';
import type { Attributes } from '../aggregate/attributes';

interface Changed {
  attributes: Attributes;
  json: string;
}

/** Changes the attributes of a request's points. Its metrics mostly share them, so each set is worked on once. */
export class Relabeller {
  private readonly known = new Map<Attributes, Changed>();

  constructor(private readonly change: (attributes: Attributes) => Attributes) {}

  /** Changes the aggregate, and gives its new attributes as JSON. */
  relabel(aggregate: PartialAggregate): string {
    const { attributes, json } = this.known.get(aggregate.attributes) ?? this.learn(aggregate.attributes);
    aggregate.attributes = attributes;
    return json;
  }

  private learn(original: Attributes): Changed {
    const attributes = this.change(original);
    const changed = { attributes, json: JSON.stringify(attributes) };
    this.known.set(original, changed);
    return changed;
  }
}
