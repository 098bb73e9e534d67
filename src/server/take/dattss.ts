import type { Budgets } from '../../encoding/budget';
import { parseJson } from '../../encoding/json';
import { decodeBody, type Received, ROUTE } from '../../sinks/dattss/wire';
import { REQUEST_ID_HEADER } from '../../sinks/extension';
import type { Steps } from '../../util/steps';
import type { Access } from '../http/access';
import { decoding } from '../http/body';
import { json, type Route } from '../http/route';
import type { Intake } from './intake';

function* decode(bytes: Buffer, budgets: Budgets): Steps<Received> {
  return yield* decodeBody(yield* parseJson(bytes, budgets.values), Date.now(), budgets);
}

export function dattssRoute(access: Access, intake: Intake): Route {
  return {
    name: 'dattss',
    method: 'PUT',
    path: ROUTE,
    async handle({ request, url, body }) {
      const project = access.project(request, 'write', undefined, url.searchParams.get('auth') ?? undefined);
      const bytes = await body();
      const id = request.headers[REQUEST_ID_HEADER];
      await intake.memory.lend(async (loan) => {
        const batch = await decoding(decode(bytes, loan));
        const { isOurs, rejected } = batch;
        return intake.take({
          request,
          project,
          id,
          loan,
          batches: [batch],
          rejected,
          isNeverRefused: isOurs,
        });
      });
      return json({ ok: true });
    },
    refuse: ({ code, message }) => json({ ok: false, code, message }),
  };
}
