import { createToken } from '../server/http/access';
import { parseDuration } from '../server/windows';
import { readVariables } from '../settings/settings';
import { PROJECT_NAME } from '../sinks/statsum/project';
import { type Command, UsageError } from './command';

export const tokenCommand: Command = {
  summary: 'Print a token for one project of a server',
  flags: {
    project: { value: 'NAME', help: 'The project that it reaches' },
    read: { help: 'A token to read with (default: to write with)' },
    delete: { help: 'A token to delete with' },
    expires: {
      value: 'DURATION',
      help: 'How long it is valid, as in 12h or 90d (default: until the secret changes)',
    },
  },
  notes:
    "It is signed with JWT_SECRET_KEY, which must be the server's. A token to write with is also a DaTtSs key.",
  async run({ project, read, delete: deletes, expires }) {
    const secret = readVariables().get('JWT_SECRET_KEY');
    const validMillis = typeof expires === 'string' ? parseDuration(expires) : undefined;
    if (typeof project !== 'string' || !PROJECT_NAME.test(project)) {
      throw new UsageError('--project must be a name of letters, digits, _ and -');
    }
    if (validMillis !== undefined && !(validMillis > 0))
      throw new UsageError('--expires must be a duration, as in 12h or 90d');
    if (read && deletes) throw new UsageError('a token has one right: give only one of --read and --delete');
    if (!secret) throw new UsageError("set JWT_SECRET_KEY to the server's secret");
    const right = deletes ? 'delete' : read ? 'read' : 'write';
    console.log(createToken(secret, project, right, validMillis));
    return 0;
  },
};
