// The field `otelSketch`: the whole batch, with the units, attributes and sketches that partials lack.
import type { Batch } from '../../aggregate/batch';
import type { Budgets } from '../../encoding/budget';
import { encodeBatchInSlices, receiveBatch } from '../../encoding/codec';
import { expectObject } from '../../encoding/expect';
import { decodeMsgpack, encodeMsgpack, parseMsgpack } from '../../encoding/msgpack';
import type { Steps } from '../../util/steps';
import type { Task } from '../../util/tasks';

/** What a server's last reply has shown it to be: an original, or ours with the newest version that it reads. */
export type ServerKind = 'unknown' | 'original' | 1 | 2;

/** An unknown server gets version 1 with version 2 inside it, under a key that a reader of version 1 passes over. */
export function* encodeWhole(batch: Batch, name: string, server: ServerKind): Task<string | undefined> {
  if (server === 'original') return undefined;
  const named = renamedService(batch, name);
  let bytes = yield* encodeBatchInSlices(named, server === 2 ? 2 : 1);
  if (server === 'unknown') {
    const version2 = yield* encodeBatchInSlices(named, 2);
    bytes = encodeMsgpack({ ...expectObject(decodeMsgpack(bytes), 'the batch'), version2 });
  }
  return Buffer.from(bytes).toString('base64');
}

/** `nam` names the service in version 1. Beside version 2 it may have a slot in it, and is not needed. */
export function* decodeWhole(field: string, nam: string, budgets: Budgets): Steps<Batch> {
  const bytes = Buffer.from(field, 'base64');
  const { version, version2 } = expectObject(yield* parseMsgpack(bytes, budgets.values), 'the batch');
  if (version2 instanceof Uint8Array) return yield* receiveBatch(version2, budgets);
  const batch = yield* receiveBatch(bytes, budgets);
  return version === 1 && nam ? renamedService(batch, nam) : batch;
}

function renamedService({ source, aggregates }: Batch, name: string): Batch {
  return { source: { ...source, resource: { ...source.resource, 'service.name': name } }, aggregates };
}
