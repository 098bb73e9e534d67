import type { IncomingMessage } from 'node:http';
import type { Access } from '../http/access';
import type { Store } from '../store/store';
import { keptSince } from '../windows';
import type { Parameters } from './parameters';
import type { RangeReader, Retentions } from './range';

/** What a route that reads is given for one request. */
export interface Reading extends Retentions {
  request: IncomingMessage;
  parameters: Parameters;
  access: Access;
  store: Store;
  reader: RangeReader;
}

/** The items of an answer's list, and at the end the answer's other fields. */
export type List = AsyncGenerator<unknown, object | undefined>;

export function projectOf({ access, request, parameters }: Reading): string {
  return access.project(request, 'read', parameters.get('project'));
}

/** The metrics that were heard since a time, and have not expired. */
export function namesSince({ store, retention }: Reading, project: string, since: number): Promise<string[]> {
  return store.names(project, Math.max(since, keptSince('1h', retention, Date.now())));
}
