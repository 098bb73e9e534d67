import type { IncomingMessage } from 'node:http';
import { NO_SOURCE } from '../../aggregate/batch';
import type { Budgets } from '../../encoding/budget';
import { type Received, receiveBatch } from '../../encoding/codec';
import { parseJson } from '../../encoding/json';
import { encodeMsgpack, parseMsgpack } from '../../encoding/msgpack';
import { ACCEPTED, decodePlain, REQUEST_ID_HEADER, ROUTE, SKETCH_TYPES } from '../../sinks/statsum/wire';
import type { Steps } from '../../util/steps';
import type { Access } from '../http/access';
import { contentType, decoding } from '../http/body';
import { Refusal } from '../http/refusal';
import { type Answer, json, type Route } from '../http/route';
import type { Intake } from './intake';

const OWN_TYPES = Object.values(SKETCH_TYPES);
const MSGPACK = /application\/(x-)?msgpack/;

/** In the format that the request accepts, or else in the one that it is in. */
function reply(request: IncomingMessage, code: string, message: string): Answer {
  const [wanted = contentType(request)] =
    /application\/(json|(x-)?msgpack)/.exec(request.headers.accept ?? '') ?? [];
  return MSGPACK.test(wanted)
    ? { type: 'application/msgpack', body: encodeMsgpack({ code, message }) }
    : json({ code, message });
}

function* decode(type: string, bytes: Buffer, budgets: Budgets): Steps<Received> {
  if (OWN_TYPES.includes(type)) return yield* receiveBatch(bytes, budgets);
  const parsed = yield* (MSGPACK.test(type) ? parseMsgpack : parseJson)(bytes, budgets.values);
  return { source: NO_SOURCE, aggregates: yield* decodePlain(parsed, Date.now(), budgets.points) };
}

export function statsumRoute(access: Access, intake: Intake): Route {
  return {
    name: 'statsum',
    method: 'POST',
    path: ROUTE,
    async handle({ request, url, body }) {
      const project = access.project(request, 'write', url.pathname.slice(ROUTE.length));
      const type = contentType(request);
      const isOurs = OWN_TYPES.includes(type);
      if (!isOurs && type !== 'application/json' && !MSGPACK.test(type)) {
        throw new Refusal(
          415,
          'InvalidContentType',
          `The content types are application/json, application/msgpack, ${OWN_TYPES.join(' and ')}`,
        );
      }
      const id = request.headers[REQUEST_ID_HEADER];
      const bytes = await body();
      const { outcome } = await intake.memory.lend((loan) =>
        decoding(decode(type, bytes, loan)).then((batch) =>
          intake.take({ request, project, id, loan, batches: [batch], isNeverRefused: isOurs }),
        ),
      );
      return reply(
        request,
        ACCEPTED,
        outcome === 'applied' ? 'The payload is stored' : 'The payload was stored before',
      );
    },
    refuse: ({ code, message }, request) => reply(request, code, message),
  };
}
