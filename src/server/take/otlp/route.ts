import type { IncomingMessage } from 'node:http';
import { type Batch, NO_SOURCE } from '../../../aggregate/batch';
import { parseJson } from '../../../encoding/json';
import { encodeMessage, type MessageName, PROTOBUF_TYPE, ROUTE } from '../../../encoding/otlp-schema';
import { inTurns, type Steps } from '../../../util/steps';
import { uuidFrom } from '../../../util/uuid';
import type { Access } from '../../http/access';
import { contentType, decoding } from '../../http/body';
import { Refusal } from '../../http/refusal';
import { type Answer, json, type Route } from '../../http/route';
import type { Store, Submission } from '../../store/store';
import type { Intake, Receipt } from '../intake';
import type { Loan } from '../memory';
import { decodeRequest, type Reject, type Report } from './decode';
import { Ledger, readBaselines } from './ledger';
import { parseProtobuf } from './protobuf';
import { Sender } from './sender';
import { OldTotals, resourceId } from './version-1';

/** Requests of one resource that arrive together take turns: each try lets one through. */
const MAX_TRIES = 32;
/** gRPC's codes, which OTLP's Status uses. */
const STATUS_CODES: Record<number, number> = { 401: 16, 403: 7, 429: 8, 503: 14 };
const INVALID_ARGUMENT = 3;

interface Call {
  request: IncomingMessage;
  project: string;
  loan: Loan;
}

interface Added extends Pick<Submission, 'baselines'> {
  batches: Batch[];
  /** How many running totals were too old to count. */
  uncounted: number;
}

class Rejections {
  constructor(
    public count = 0,
    public firstCause = '',
  ) {}

  readonly add: Reject = (cause) => {
    this.count++;
    this.firstCause ||= cause;
  };
}

const isProtobuf = (request: IncomingMessage): boolean =>
  /^application\/(x-)?protobuf$/.test(contentType(request));

function reply(request: IncomingMessage, name: MessageName, message: object): Answer {
  return isProtobuf(request) ? { type: PROTOBUF_TYPE, body: encodeMessage(name, message) } : json(message);
}

export function otlpRoute(access: Access, intake: Intake, store: Store): Route {
  async function take(call: Call, bytes: Buffer): Promise<object> {
    const malformed = new Rejections();
    const reports = await decoding(decode(call, bytes, malformed.add));
    // OTLP has no request ids. Timestamps make each body unique, so an equal body that has any is a retry.
    const isTimed = reports.some(({ points }) => points.some(({ end }) => end > 0));
    const id = isTimed ? uuidFrom(bytes) : undefined;
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const rejections = new Rejections(malformed.count, malformed.firstCause);
      // Each try has a loan of its own, and gives back what it has made.
      let uncounted = 0;
      const receipt = await intake.memory.lend(async (loan) => {
        const added = await whatIsAdded(store, { ...call, loan }, reports, rejections.add);
        uncounted = added.uncounted;
        return intake.take({ ...call, loan, id, ...added, rejected: rejections.count, isNeverRefused: true });
      });
      if (receipt.outcome !== 'conflict') return responseTo(receipt, rejections.firstCause, uncounted);
    }
    throw new Refusal(503, 'Busy', 'Other requests of this resource are being stored');
  }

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
      const response = await intake.memory.lend((loan) => take({ request, project, loan }, bytes));
      return reply(request, 'Response', response);
    },
    refuse: ({ status, message }, request) =>
      reply(request, 'Status', { code: STATUS_CODES[status] ?? INVALID_ARGUMENT, message }),
  };
}

function* decode({ request, loan }: Call, bytes: Buffer, reject: Reject): Steps<Report[]> {
  const { values } = loan;
  const parser = isProtobuf(request) ? parseProtobuf('Request', bytes, values) : parseJson(bytes, values);
  return yield* decodeRequest(yield* parser, values, reject);
}

/** A partial success that rejects nothing is OTLP's warning. */
function responseTo({ rejected, overflowed }: Receipt, cause: string, uncounted: number): object {
  if (rejected > 0)
    return {
      partialSuccess: { rejectedDataPoints: rejected, errorMessage: cause || 'a count is too large' },
    };
  const errorMessage = [
    overflowed > 0 && `The project is at its limit of series: ${overflowed} points went to overflow series`,
    uncounted > 0 &&
      `${uncounted} running totals began over 15 minutes before they were first sent, so only what they add from now on counts`,
  ]
    .filter(Boolean)
    .join('. ');
  if (!errorMessage) return {};
  return { partialSuccess: { rejectedDataPoints: 0, errorMessage } };
}

async function whatIsAdded(
  store: Store,
  { request, project, loan }: Call,
  reports: Report[],
  reject: Reject,
): Promise<Added> {
  const now = Date.now();
  const isFromJavaScript = /OTLP-Exporter-JavaScript/i.test(request.headers['user-agent'] ?? '');
  const senders: Sender[] = [];
  const ids: string[] = [];
  const pageKeys = new Set<string>();
  function* meetSenders(): Steps {
    for (const report of reports) {
      const language = report.resource['telemetry.sdk.language'];
      const sender = new Sender(
        report,
        isFromJavaScript || language === 'nodejs' || language === 'webjs',
        now,
      );
      senders.push(sender);
      ids.push(resourceId(report.resource));
      for (const key of sender.pageKeys()) {
        pageKeys.add(key);
        yield;
      }
    }
  }
  await inTurns(meetSenders());

  const [ledger, old] = await Promise.all([
    Ledger.open(store, project, [...pageKeys], loan),
    readBaselines(store, project, ids, loan),
  ]);
  function* follow(): Steps<Added> {
    const batches: Batch[] = [];
    for (const [at, sender] of senders.entries()) {
      const aggregates = yield* sender.aggregates(ledger, new OldTotals(old[at].bytes), loan.points, reject);
      batches.push({
        source: { ...NO_SOURCE, resource: reports[at].resource, instance: ids[at] },
        aggregates,
      });
      yield;
    }
    const uncounted = senders.reduce((sum, sender) => sum + sender.uncounted, 0);
    return { batches, baselines: yield* ledger.changes(), uncounted };
  }
  return inTurns(follow());
}
