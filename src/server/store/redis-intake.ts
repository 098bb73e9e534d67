import { randomUUID } from 'node:crypto';
import { MemoryBudget } from '../../encoding/budget';
import { encodeList, parseMsgpack } from '../../encoding/msgpack';
import { groupBy } from '../../util/maps';
import { chunks } from '../../util/slices';
import { inTurns, ownTurn, type Steps } from '../../util/steps';
import { hashText, messageOf } from '../../util/text';
import { despiteFailures } from './despite-failures';
import { Sorter } from './pieces';
import type { Shards } from './redis-client';
import { laneName } from './redis-keys';
import { type Outcome, type Piece, processKey, REQUEST_ID_MILLIS, SHARDS, type Submission } from './store';

/** A staged request must be appended within this time of being read. A shard remembers it for twice that. */
const APPEND_MILLIS = 60_000;

/** Each shard takes each step of a request once, so servers that share a store must agree on this. */
const PIECES_A_STEP = 1000;
const LARGE_BYTES = 1 << 20;

/** Gets a staged request that cannot be read. */
export type OnDamage = (request: string, payload: Uint8Array, cause: string) => Promise<void>;

/** OTLP's running totals are compared and replaced with their request, so a project's share one shard. */
export const baselineShard = (project: string): number => hashText(project) % SHARDS;

/**
 * No command spans the slots of a cluster. So a request is first staged whole in one shard, which is the
 * atomic step that accepts it, once. Its pieces then go to their shards, each of which takes them once.
 * If its server dies in between, the retry or any server's sweep does the rest.
 */
export async function acceptInto(
  shards: Shards,
  submission: Submission,
  onDamage: OnDamage,
): Promise<Outcome> {
  const { project, id, processes, baselines = new Map() } = submission;
  const request = `${project} ${id ?? randomUUID()}`;
  const owner = processes.length > 0 ? project + processKey(processes[0]) : request;
  const home = baselines.size > 0 ? baselineShard(project) : hashText(owner) % SHARDS;
  const pieces = submission.pieces ?? new Sorter().add(submission).pieces();
  const payload = pieces.length > 0 ? await inTurns(encodeList(pieces)) : '';
  const listed = await inTurns(listsOf(submission));
  // The client copies a command in one go.
  if (payload.length + listed.bytes.length > LARGE_BYTES) await ownTurn();
  const keys = [
    `request:${request}`,
    ...['last', 'heard', 'started'].map((kind) => `${kind}:${project}`),
    ...['projects', 'staged', 'staged-at', 'baselines'],
    ...listed.keys,
  ];
  const [verdict, stagedAt] = await shards.run<[Buffer, number]>('stage', home, keys, [
    ...[request, project, payload, Date.now(), REQUEST_ID_MILLIS],
    ...[listed.processes, listed.baselines, id === undefined ? 0 : 1, listed.bytes],
  ]);
  const outcome = String(verdict) as Outcome | 'backlog';
  if (outcome === 'backlog') {
    await shards.probe();
    throw new Error('earlier requests are still on their way to their shards');
  }
  if (outcome === 'applied' && pieces.length > 0) await distribute(shards, home, request, pieces, stagedAt);
  if (outcome === 'duplicate') await finish(shards, home, request, onDamage);
  return outcome;
}

interface Lists {
  /** As JSON. */
  processes: string;
  baselines: string;
  /** Of the baselines. All their bytes are one argument, since the client takes long over each. */
  keys: string[];
  bytes: Uint8Array;
}

function* listsOf({ project, processes, baselines = new Map() }: Submission): Steps<Lists> {
  const ofProcesses: string[] = [];
  for (const process of processes) {
    ofProcesses.push(JSON.stringify([processKey(process), String(process.startedAt)]));
    yield;
  }
  const ofBaselines: string[] = [];
  const keys: string[] = [];
  const parts: Uint8Array[] = [];
  for (const [name, { version, bytes }] of baselines) {
    ofBaselines.push(JSON.stringify([`${project} ${name}`, version, bytes.length]));
    keys.push(`baseline:${project} ${name}`);
    parts.push(bytes);
    yield;
  }
  return { processes: `[${ofProcesses}]`, baselines: `[${ofBaselines}]`, keys, bytes: Buffer.concat(parts) };
}

/** Finishes what dead servers have staged. Only then may shards forget what they were given. */
export async function sweep(shards: Shards, onDamage: OnDamage): Promise<void> {
  const found = await shards.each(async (home) => {
    const requests = await shards.run<Buffer[]>('abandoned', home, ['staged-at'], []);
    await despiteFailures(requests, (request) => finish(shards, home, String(request), onDamage));
    return requests.length;
  });
  if (found.every((count) => count === 0))
    await shards.each((shard) => shards.run('forgetAppended', shard, ['appended'], [2 * APPEND_MILLIS]));
}

async function finish(shards: Shards, home: number, request: string, onDamage: OnDamage): Promise<void> {
  const [readAt, payload] = await shards.run<[number, Buffer | null]>('staged', home, ['staged'], [request]);
  let pieces: Piece[] = [];
  try {
    if (payload) pieces = await inTurns(piecesIn(payload));
  } catch (error) {
    await onDamage(request, payload as Buffer, messageOf(error));
  }
  await distribute(shards, home, request, pieces, readAt);
}

function* piecesIn(payload: Uint8Array): Steps<Piece[]> {
  const pieces = (yield* parseMsgpack(payload, new MemoryBudget('pieces', Infinity))) as Piece[];
  const isPiece = ({ shard, bytes }: Piece): boolean => shard >= 0 && shard < SHARDS && bytes.length > 0;
  if (!Array.isArray(pieces) || !pieces.every(isPiece)) throw new Error('it is no list of pieces');
  return pieces;
}

async function distribute(
  shards: Shards,
  home: number,
  request: string,
  pieces: Piece[],
  readAt: number,
): Promise<void> {
  const project = pieces[0]?.project;
  // A piece that version 1 has staged names no tier.
  const laneOf = (piece: Piece): string => laneName(piece, piece.tier ?? 'plain');
  const append = (step: string, shard: number, own: Piece[]): Promise<void> =>
    shards.run(
      'append',
      shard,
      ['appended', 'projects', 'lanes', `names:${project}`, ...own.map((piece) => `pieces:${laneOf(piece)}`)],
      [
        step,
        project,
        Date.now(),
        readAt + APPEND_MILLIS,
        ...own.flatMap((piece) => [laneOf(piece), piece.name, piece.bytes]),
      ],
    );
  // Version 1 appended all at once, and may have begun with this request.
  const size = pieces[0]?.tier === undefined ? Infinity : PIECES_A_STEP;
  for (const [at, some] of [...chunks(pieces, size)].entries()) {
    const step = at === 0 ? request : `${request} ${at}`;
    const byShard = groupBy(some, ({ shard }) => shard);
    await Promise.all(Array.from(byShard, ([shard, own]) => append(step, shard, own)));
  }
  await shards.run('unstage', home, ['staged', 'staged-at'], [request]);
}
