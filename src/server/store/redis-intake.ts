import { randomUUID } from 'node:crypto';
import { decodeMsgpack, encodeMsgpack } from '../../encoding/msgpack';
import { groupBy } from '../../util/maps';
import { hashText } from '../../util/text';
import { Sorter } from './pieces';
import type { Shards } from './redis-client';
import { type Outcome, type Piece, processKey, REQUEST_ID_MILLIS, SHARDS, type Submission } from './store';

/** A request that has been staged for this long is taken to have lost its server. */
const ABANDONED_MILLIS = 3000;
const ABANDONED_AT_ONCE = 100;
/** A staged request must be appended within this time of being read. A shard remembers it for twice that. */
const APPEND_MILLIS = 60_000;

/** OTLP's running totals are compared and replaced with their request, so a project's share one shard. */
export const baselineShard = (project: string): number => hashText(project) % SHARDS;

/**
 * No command spans the slots of a cluster. So a request is first staged whole in one shard, which is the
 * atomic step that accepts it, once. Its pieces then go to their shards, each of which takes them once.
 * If its server dies in between, the retry or any server's sweep does the rest.
 */
export async function acceptInto(shards: Shards, submission: Submission): Promise<Outcome> {
  const { project, id, processes, baselines = new Map() } = submission;
  const request = `${project} ${id ?? randomUUID()}`;
  const owner = processes.length > 0 ? project + processKey(processes[0]) : request;
  const home = baselines.size > 0 ? baselineShard(project) : hashText(owner) % SHARDS;
  const pieces = [...new Sorter().add(submission).pieces()];
  const [verdict, stagedAt] = await shards.run<[Buffer, number]>('stage', home, [
    ...[request, project, pieces.length > 0 ? encodeMsgpack(pieces) : '', Date.now(), REQUEST_ID_MILLIS],
    JSON.stringify(processes.map((process) => [processKey(process), String(process.startedAt)])),
    JSON.stringify(Array.from(baselines, ([resource, { version }]) => [`${project} ${resource}`, version])),
    id === undefined ? 0 : 1,
    ...Array.from(baselines.values(), ({ bytes }) => bytes),
  ]);
  const outcome = String(verdict) as Outcome;
  if (outcome === 'applied' && pieces.length > 0) await distribute(shards, home, request, pieces, stagedAt);
  if (outcome === 'duplicate') await finish(shards, home, request);
  return outcome;
}

/** Finishes what dead servers have staged. Only then may shards forget what they were given. */
export async function sweep(shards: Shards): Promise<void> {
  const found = await shards.each(async (home) => {
    const requests = await shards.run<Buffer[]>('abandoned', home, [ABANDONED_MILLIS, ABANDONED_AT_ONCE]);
    for (const request of requests) await finish(shards, home, String(request));
    return requests.length;
  });
  if (found.every((count) => count === 0))
    await shards.each((shard) => shards.run('forgetAppended', shard, [2 * APPEND_MILLIS]));
}

async function finish(shards: Shards, home: number, request: string): Promise<void> {
  const [readAt, payload] = await shards.run<[number, Buffer | null]>('staged', home, [request]);
  if (payload) await distribute(shards, home, request, decodeMsgpack(payload) as Piece[], readAt);
}

async function distribute(
  shards: Shards,
  home: number,
  request: string,
  pieces: Piece[],
  readAt: number,
): Promise<void> {
  const head = [request, pieces[0].project, Date.now(), readAt + APPEND_MILLIS];
  await Promise.all(
    Array.from(
      groupBy(pieces, ({ shard }) => shard),
      ([shard, own]) =>
        shards.run('append', shard, [...head, ...own.flatMap(({ name, bytes }) => [name, bytes])]),
    ),
  );
  await shards.run('unstage', home, [request]);
}
