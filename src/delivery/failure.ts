import { messageOf } from '../util/text';

/**
 * - `unsent`: surely not applied. It is tried again.
 * - `uncertain`: it may have been applied.
 * - `credential`: not applied, and trying again soon will not help.
 * - `tooLarge`: not applied; a smaller request may be.
 * - `refused`: the backend will never take it.
 */
export type FailureKind = 'unsent' | 'uncertain' | 'credential' | 'tooLarge' | 'refused';

/** Why a request failed. Its message holds no secret. */
export class Failure extends Error {
  constructor(
    readonly kind: FailureKind,
    message: string,
    readonly retryAfterMillis = 0,
    /** What the backend said, if it answered with a code. */
    readonly answer?: { code: string; message: string },
  ) {
    super(message);
  }
}

/** A request that had left when the process began to end. That is no fault of the backend's. */
export class CutOff extends Failure {
  constructor(destination: string) {
    super('uncertain', `the process ended before ${destination} had answered`);
  }
}

/** A 500. Unlike a gateway's 502 or 504, it may be what the backend says to one series, each time. */
export class ServerFault extends Failure {}

/** A user's sink that throws is taken to have sent nothing. */
export function asFailure(error: unknown): Failure {
  return error instanceof Failure ? error : new Failure('unsent', messageOf(error));
}

const CURES: [RegExp, string][] = [
  [/ECONNREFUSED/, 'nothing listens there: start the server, or correct the host and port of the endpoint'],
  [/ENOTFOUND|EAI_AGAIN/, 'the host name does not resolve: check the endpoint'],
  [
    /ALERT.*CERTIFICATE|UNKNOWN_CA/,
    'the server wants a client certificate: set clientCertificate and clientKey',
  ],
  [/CERT|SIGNATURE/, 'the certificate is not trusted for this host: set `certificate` to its CA'],
  [/WRONG_VERSION|PACKET_LENGTH/, 'that port does not speak TLS: use http://'],
  [/HPE_|HTTPParser/, 'the answer is not HTTP: check the port'],
];

/** A socket's error, with its usual cure. */
export function networkFailure(error: unknown, destination: string, mayHaveArrived: boolean): Failure {
  const { code, name } = (error ?? {}) as { code?: unknown; name?: unknown };
  const cause = typeof code === 'string' && !code.startsWith('UND_') ? code : messageOf(error);
  // undici tells of a proxy's refusal only in the words of an error.
  if (/^Proxy .*\(407\)/.test(cause)) {
    const message =
      'the proxy answered 407, and the data is kept: check the login in HTTPS_PROXY or HTTP_PROXY';
    return new Failure('credential', `cannot deliver to ${destination}: ${message}`);
  }
  const cure = CURES.find(([pattern]) => pattern.test(`${code} ${name}`))?.[1];
  // With TLS 1.3, the refusal of a client certificate comes after the request was written.
  const kind = mayHaveArrived && !/ALERT.*CERTIFICATE|UNKNOWN_CA/.test(cause) ? 'uncertain' : 'unsent';
  return new Failure(kind, `cannot deliver to ${destination}: ${cause}${cure ? `; ${cure}` : ''}`);
}
