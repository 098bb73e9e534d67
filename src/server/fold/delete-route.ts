import type { Access } from '../http/access';
import { json, type Route } from '../http/route';
import type { Log } from '../log';
import { invalid } from '../read/parameters';
import { selectionOf } from '../read/where';
import type { Deleter } from './delete';

const PARAMETERS = ['project', 'name', 'where'];

export function deleteRoute(access: Access, deleter: Deleter, log: Log): Route {
  return {
    name: 'delete',
    method: 'DELETE',
    path: '/api/v1/series',
    async handle({ request, url: { searchParams } }) {
      const project = access.project(request, 'delete', searchParams.get('project') || undefined);
      // A condition that was ignored would delete more than was meant.
      const unknown = [...searchParams.keys()].find((key) => !PARAMETERS.includes(key));
      if (unknown !== undefined)
        throw invalid(`A deletion takes only ${PARAMETERS.join(', ')}, and not ${unknown.slice(0, 100)}`);
      const [name, ...others] = searchParams.getAll('name');
      if (!name || others.length > 0) throw invalid('A deletion takes the name of one metric');

      const deleted = await deleter.delete({ project, name }, selectionOf(searchParams));
      log.info('series were deleted', {
        project,
        metric: name,
        where: searchParams.getAll('where'),
        ...deleted,
      });
      return json(deleted);
    },
  };
}
