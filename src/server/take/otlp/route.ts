import type { IncomingMessage } from 'node:http';
import { type Batch, NO_SOURCE } from '../../../aggregate/batch';
import { uuidFrom } from '../../../delivery/courier';
import { MemoryBudget } from '../../../encoding/expect';
import {
  decodeAsIs,
  encodeMessage,
  type MessageName,
  PROTOBUF_TYPE,
  ROUTE,
} from '../../../encoding/otlp-schema';
import type { Access } from '../../http/access';
import { contentType, decoding, parseJson } from '../../http/body';
import { Refusal } from '../../http/refusal';
import { type Answer, json, type Route } from '../../http/route';
import { LIMITS } from '../../limits';
import type { Store, Submission } from '../../store/store';
import type { Intake } from '../intake';
import { decodeRequest, type Reject, type Report } from './decode';
import { Ledger } from './ledger';
import { Sender } from './sender';
import { OldTotals, resourceId } from './version-1';

/** Requests of one resource that arrive together take turns: each try lets one through. */
const MAX_TRIES = 32;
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
      const parsed = decoding(() => (isProtobuf(request) ? decodeAsIs('Request', bytes) : parseJson(bytes)));
      const malformed: string[] = [];
      const reports = decoding(() => decodeRequest(parsed, (cause) => malformed.push(malformed[0] ?? cause)));
      // OTLP has no request ids. Timestamps make each body unique, so an equal body that has any is a retry.
      const isTimed = reports.some(({ points }) => points.some(({ end }) => end > 0));
      const id = isTimed ? uuidFrom(bytes) : undefined;
      for (let tries = 0; tries < MAX_TRIES; tries++) {
        const rejected = { rejectedDataPoints: malformed.length, errorMessage: malformed[0] ?? '' };
        const reject = (cause: string): void => {
          rejected.rejectedDataPoints++;
          rejected.errorMessage ||= cause;
        };
        const isJavaScript = /OTLP-Exporter-JavaScript/i.test(request.headers['user-agent'] ?? '');
        const added = await whatIsAdded(store, project, reports, isJavaScript, reject);
        const outcome = await intake.take({ request, project, id, ...added });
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

async function whatIsAdded(
  store: Store,
  project: string,
  reports: Report[],
  isFromJavaScript: boolean,
  reject: Reject,
): Promise<{ batches: Batch[]; baselines: Submission['baselines'] }> {
  const now = Date.now();
  const senders = reports.map((report) => {
    const language = report.resource['telemetry.sdk.language'];
    return new Sender(report, isFromJavaScript || language === 'nodejs' || language === 'webjs', now);
  });
  const ids = reports.map(({ resource }) => resourceId(resource));
  const [ledger, old] = await Promise.all([
    Ledger.open(
      store,
      project,
      senders.flatMap((sender) => sender.pageKeys()),
    ),
    store.baselines(project, ids),
  ]);
  const budget = new MemoryBudget(LIMITS.decodedBytes);
  const batches = senders.map((sender, at) => {
    const aggregates = sender.aggregates(ledger, new OldTotals(old[at].bytes), reject);
    for (const aggregate of aggregates) decoding(() => budget.spend(aggregate));
    return { source: { ...NO_SOURCE, resource: reports[at].resource, instance: ids[at] }, aggregates };
  });
  return { batches, baselines: ledger.changes() };
}
