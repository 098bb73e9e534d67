import type { PartialAggregate } from '../aggregate/aggregate';
import type { Attributes } from '../aggregate/attributes';
import { ensure } from '../util/maps';

/** Changes the attributes of a request's points. Its metrics mostly share them, so each set is worked on once. */
export class Relabeller {
  private readonly known = new Map<Attributes, { attributes: Attributes; json: string }>();

  constructor(private readonly change: (attributes: Attributes) => Attributes) {}

  /** Changes the aggregate, and gives its new attributes as JSON. */
  relabel(aggregate: PartialAggregate): string {
    const { attributes, json } = ensure(this.known, aggregate.attributes, () => {
      const changed = this.change(aggregate.attributes);
      return { attributes: changed, json: JSON.stringify(changed) };
    });
    aggregate.attributes = attributes;
    return json;
  }
}
