import type { Deleted } from '../server/fold/delete';
import { askServer, SERVER_FLAGS, WHERE_FLAG } from './ask-server';
import type { Command } from './command';

export const deleteCommand: Command = {
  summary: 'Remove a metric, or some of its series, from a running server',
  operand: 'NAME',
  flags: { where: WHERE_FLAG, ...SERVER_FLAGS },
  notes:
    'It cannot be undone. A server with a secret needs a token from "otel-sketch token --delete".\n' +
    'A series that is still being sent comes back with its new values.',
  async run(flags, name) {
    const { points, keptWindows } = await askServer<Deleted>(flags, 'DELETE', 'series', {
      name,
      where: flags.where,
    });
    console.log(points > 0 ? `Deleted ${points} stored points.` : 'Nothing that is stored matches.');
    if (keptWindows > 0)
      console.log(
        `${keptWindows} windows are older than --host-retention, so they keep the share of every host.`,
      );
    return 0;
  },
};
