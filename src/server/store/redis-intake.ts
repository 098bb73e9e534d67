import { randomUUID } from 'node:crypto';
import { decodeMsgpack, encodeMsgpack } from '../../encoding/msgpack';
import { groupBy } from '../../util/maps';
import { hashText } from '../../util/text';
import { Sorter } from './pieces';
import type { Shards } from './redis-client';
import { laneName } from './redis-keys';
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
  const keys = [
    `request:${request}`,
    ...['last', 'heard', 'started'].map((kind) => `${kind}:${project}`),
    ...['projects', 'staged', 'staged-at', 'baselines'],
    ...Array.from(baselines.keys(), (name) => `baseline:${project} ${name}`),
  ];
  const [verdict, stagedAt] = await shards.run<[Buffer, number]>('stage', home, keys, [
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
    const requests = await shards.run<Buffer[]>(
      'abandoned',
      home,
      ['staged-at'],
      [ABANDONED_MILLIS, ABANDONED_AT_ONCE],
    );
    for (const request of requests) await finish(shards, home, String(request));
    return requests.length;
  });
  if (found.every((count) => count === 0))
    await shards.each((shard) => shards.run('forgetAppended', shard, ['appended'], [2 * APPEND_MILLIS]));
}

async function finish(shards: Shards, home: number, request: string): Promise<void> {
  const [readAt, payload] = await shards.run<[number, Buffer | null]>('staged', home, ['staged'], [request]);
  if (payload) await distribute(shards, home, request, decodeMsgpack(payload) as Piece[], readAt);
}

async function distribute(
  shards: Shards,
  home: number,
  request: string,
  pieces: Piece[],
  readAt: number,
): Promise<void> {
  const [{ project }] = pieces;
  // A piece that version 1 has staged names no tier.
  const laneOf = (piece: Piece): string => laneName(piece, piece.tier ?? 'plain');
  const append = ([shard, own]: [number, Piece[]]): Promise<void> =>
    shards.run(
      'append',
      shard,
      ['appended', 'projects', 'lanes', `names:${project}`, ...own.map((piece) => `pieces:${laneOf(piece)}`)],
      [
        request,
        project,
        Date.now(),
        readAt + APPEND_MILLIS,
        ...own.flatMap((piece) => [laneOf(piece), piece.name, piece.bytes]),
      ],
    );
  await Promise.all(
    Array.from(
      groupBy(pieces, ({ shard }) => shard),
      append,
    ),
  );
  await shards.run('unstage', home, ['staged', 'staged-at'], [request]);
}
