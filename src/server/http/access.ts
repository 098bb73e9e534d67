import type { IncomingMessage } from 'node:http';
import { isLoopback } from '../../delivery/proxy';
import { isSignedWith, type Secret, signToken, verifyToken } from '../../sinks/statsum/jwt';
import { PROJECT_NAME } from '../../sinks/statsum/project';
import { messageOf } from '../../util/text';
import { Refusal } from './refusal';

const DEFAULT_PROJECT = 'default';

export type Right = 'read' | 'write' | 'delete';

/** Only a token to write with has the `project` claim, which any statsum server with the same secret takes. */
const CLAIMS = { write: 'project', read: 'read', delete: 'delete' } as const;

export function createToken(secret: Secret, project: string, right: Right, validMillis?: number): string {
  const exp = validMillis === undefined ? undefined : Math.floor((Date.now() + validMillis) / 1000);
  return signToken({ [CLAIMS[right]]: project, exp }, secret);
}

function checkProjectName(project: string): string {
  if (PROJECT_NAME.test(project)) return project;
  throw new Refusal(400, 'InvalidProject', 'A project name is 1 to 128 of the characters [0-9a-zA-Z_-]');
}

/** Who may do what. Without a secret the server is on loopback, and open to requests that are meant for it. */
export class Access {
  /** Tells an operator when a rotation can end. */
  previousSecretUses = 0;

  constructor(
    private readonly secret: Secret | undefined,
    private readonly previousSecret?: Secret,
  ) {}

  /** The one project that the request has this right to; undefined if the server is open. */
  grant(request: IncomingMessage, right: Right, token = bearerToken(request)): string | undefined {
    if (this.secret === undefined) {
      // A web page can reach loopback under a name of its own, by rebinding its DNS.
      if (isLoopback((request.headers.host ?? '').replace(/:\d*$/, ''))) return undefined;
      throw new Refusal(
        403,
        'AuthorizationFailed',
        'Without JWT_SECRET_KEY, the Host of a request must be local',
      );
    }
    let project: unknown;
    try {
      if (!token) throw new Error('it has none');
      const previous =
        this.previousSecret && isSignedWith(token, this.previousSecret) ? this.previousSecret : undefined;
      project = verifyToken(token, previous ?? this.secret)[CLAIMS[right]];
      if (previous) this.previousSecretUses++;
    } catch (error) {
      throw new Refusal(
        401,
        'AuthenticationFailed',
        `The request needs a token from "otel-sketch token": ${messageOf(error)}`,
      );
    }
    if (typeof project !== 'string')
      throw new Refusal(403, 'AuthorizationFailed', `The token is not one to ${right} with`);
    return checkProjectName(project);
  }

  /** The project that the request names, or else its token's, if it has this right to it. */
  project(request: IncomingMessage, right: Right, named?: string | null, token?: string): string {
    if (typeof named === 'string') checkProjectName(named);
    const granted = this.grant(request, right, token);
    if (named && granted && named !== granted) {
      throw new Refusal(403, 'AuthorizationFailed', `The token is for the project ${granted}, not ${named}`);
    }
    return named ?? granted ?? DEFAULT_PROJECT;
  }
}

function bearerToken(request: IncomingMessage): string | undefined {
  return /^bearer +(\S+)$/i.exec(request.headers.authorization ?? '')?.[1];
}
