import { decodeBody, ROUTE } from '../../sinks/dattss/wire';
import { REQUEST_ID_HEADER } from '../../sinks/extension';
import type { Access } from '../http/access';
import { decoding, parseJson } from '../http/body';
import { json, type Route } from '../http/route';
import { LIMITS } from '../limits';
import type { Intake } from './intake';

export function dattssRoute(access: Access, intake: Intake): Route {
  return {
    name: 'dattss',
    method: 'PUT',
    path: ROUTE,
    async handle({ request, url, body }) {
      const project = access.project(request, 'write', undefined, url.searchParams.get('auth') ?? undefined);
      const bytes = await body();
      const batch = decoding(() => decodeBody(parseJson(bytes), Date.now(), LIMITS.decodedBytes));
      const id = request.headers[REQUEST_ID_HEADER];
      await intake.take({ request, project, id, batches: [batch], foldsOverflow: batch.isOurs });
      return json({ ok: true });
    },
    refuse: ({ code, message }) => json({ ok: false, code, message }),
  };
}
