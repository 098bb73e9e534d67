import type { IncomingMessage } from 'node:http';
import type { PartialAggregate } from '../../../aggregate/aggregate';
import { type Batch, NO_SOURCE } from '../../../aggregate/batch';
import { Deltas } from '../../../aggregate/deltas';
import { uuidFrom } from '../../../delivery/courier';
import { decodeBatch, encodeBatch } from '../../../encoding/codec';
import {
  decodeMessage,
  encodeMessage,
  type MessageName,
  PROTOBUF_TYPE,
  ROUTE,
} from '../../../encoding/otlp-schema';
import { groupBy } from '../../../util/maps';
import { messageOf } from '../../../util/text';
import type { Access } from '../../http/access';
import { contentType, decoding, parseJson } from '../../http/body';
import { Refusal } from '../../http/refusal';
import { type Answer, json, type Route } from '../../http/route';
import { LIMITS } from '../../limits';
import type { Store, Submission } from '../../store/store';
import type { Intake } from '../intake';
import { type DecodedResource, decodeRequest } from './decode';

/** Requests of one resource that arrive together take turns: each try lets one through. */
const MAX_TRIES = 32;
const MAX_RESOURCES = 1000;
/** gRPC's codes, which OTLP's Status uses. */
const STATUS_CODES: Record<number, number> = { 401: 16, 403: 7, 429: 8, 503: 14 };
const INVALID_ARGUMENT = 3;

const isProtobuf = (request: IncomingMessage): boolean =>
  /^application\/(x-)?protobuf$/.test(contentType(request));

function reply(request: IncomingMessage, name: MessageName, message: object): Answer {
  return isProtobuf(request) ? { type: PROTOBUF_TYPE, body: encodeMessage(name, message) } : json(message);
}

export function otlpRoute(access: Access, intake: Intake, store: Store): Route {
  return {
    name: 'otlp',
    method: 'POST',
    path: ROUTE,
    async handle({ request, body }) {
      const project = access.project(request, 'write');
      if (!isProtobuf(request) && contentType(request) !== 'application/json') {
        throw new Refusal(
          415,
          'InvalidContentType',
          `The content types are ${PROTOBUF_TYPE} and application/json`,
        );
      }
      const bytes = await body();
      const parsed = decoding(() =>
        isProtobuf(request) ? decodeMessage('Request', bytes) : parseJson(bytes),
      );
      // OTLP has no request ids. Its timestamps make each body unique, so an equal body is a retry.
      const id = uuidFrom(bytes);
      for (let tries = 0; tries < MAX_TRIES; tries++) {
        const rejected = { rejectedDataPoints: 0, errorMessage: '' };
        const reject = (cause: string): void => {
          rejected.rejectedDataPoints++;
          rejected.errorMessage ||= cause;
        };
        const resources = decoding(() => decodeRequest(parsed, Date.now(), LIMITS.decodedBytes, reject));
        if (resources.length > MAX_RESOURCES)
          throw new Refusal(413, 'PayloadTooLarge', `A request may have ${MAX_RESOURCES} resources`);
        const outcome = await intake.take({
          request,
          project,
          id,
          ...(await asDeltas(store, project, resources, reject)),
        });
        if (outcome === 'conflict') continue;
        intake.counts.rejected += rejected.rejectedDataPoints;
        return reply(
          request,
          'Response',
          rejected.rejectedDataPoints > 0 ? { partialSuccess: rejected } : {},
        );
      }
      throw new Refusal(503, 'Busy', 'Other requests of this resource are being stored');
    },
    refuse: ({ status, message }, request) =>
      reply(request, 'Status', { code: STATUS_CODES[status] ?? INVALID_ARGUMENT, message }),
  };
}

/** The totals last seen are in the store, and change with the request: so a restart or another server loses nothing. */
async function asDeltas(
  store: Store,
  project: string,
  resources: DecodedResource[],
  reject: (cause: string) => void,
): Promise<{ batches: Batch[]; baselines: Submission['baselines'] }> {
  const batches: Batch[] = [];
  const baselines: Submission['baselines'] = new Map();
  for (const [key, parts] of groupBy(resources, ({ resource }) => uuidFrom(JSON.stringify(resource)))) {
    const points = parts.flatMap((part) => part.points);
    const hasState = points.some(({ aggregate, isCumulative }) => Deltas.follows(aggregate, isCumulative));
    const { version, bytes } = hasState
      ? await store.baseline(project, key)
      : { version: 0, bytes: undefined };
    // A baseline is stored as a batch, whose `startedAt` says which series were forgotten.
    const before = bytes && decodeBatch(bytes);
    const deltas = new Deltas(before?.aggregates, before?.source.startedAt);
    const aggregates: PartialAggregate[] = [];
    for (const { aggregate, isCumulative } of points) {
      try {
        const delta = deltas.normalise(aggregate, isCumulative);
        if (delta) aggregates.push(delta);
      } catch (error) {
        reject(`${aggregate.name}: ${messageOf(error)}`);
      }
    }
    if (hasState) {
      const totals = deltas.totals();
      baselines.set(key, {
        version,
        bytes: encodeBatch({ source: { ...NO_SOURCE, startedAt: deltas.forgottenUpTo }, aggregates: totals }),
      });
    }
    batches.push({ source: { ...NO_SOURCE, resource: parts[0].resource, instance: key }, aggregates });
  }
  return { batches, baselines };
}
