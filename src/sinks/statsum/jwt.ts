// HS256 tokens, the only kind that statsum knows.
import { createHmac, timingSafeEqual } from 'node:crypto';

export type Secret = string | Uint8Array;

const encode = (value: object): string => Buffer.from(JSON.stringify(value)).toString('base64url');

function signatureOf(signed: string, secret: Secret): string {
  return createHmac('sha256', secret).update(signed).digest('base64url');
}

export function signToken(claims: object, secret: Secret): string {
  // The original server refuses a header without `typ`.
  const signed = `${encode({ alg: 'HS256', typ: 'JWT' })}.${encode(claims)}`;
  return `${signed}.${signatureOf(signed, secret)}`;
}

export function isSignedWith(token: string, secret: Secret): boolean {
  const lastDot = token.lastIndexOf('.');
  const expected = Buffer.from(signatureOf(token.slice(0, lastDot), secret));
  const given = Buffer.from(token.slice(lastDot + 1));
  return given.length === expected.length && timingSafeEqual(given, expected);
}

/** The claims of a valid token. Throws an error that says why one is not, and does not quote it. */
export function verifyToken(token: string, secret: Secret): Record<string, unknown> {
  const parts = token.split('.');
  const [header, claims] = parts.slice(0, 2).map(decodePart);
  if (parts.length !== 3 || !header || !claims) throw new Error('the token is no JWT');
  if (header.alg !== 'HS256') throw new Error('the token is not signed with HS256');
  if (!isSignedWith(token, secret)) throw new Error('the token was signed with another secret');
  const { exp = Infinity, nbf = 0 } = claims;
  if (!(typeof exp === 'number' && exp > Date.now() / 1000)) throw new Error('the token has expired');
  if (!(typeof nbf === 'number' && nbf <= Date.now() / 1000)) throw new Error('the token is not valid yet');
  return claims;
}

function decodePart(part: string): Record<string, unknown> | undefined {
  try {
    return Object(JSON.parse(Buffer.from(part, 'base64url').toString()));
  } catch {
    return undefined;
  }
}
