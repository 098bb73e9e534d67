import { type Secret, signToken } from './jwt';

/** Where to send, and with which token. */
export interface StatsumConfig {
  /** The server. Without it, the sink's endpoint is used. */
  baseUrl?: string;
  /** The JWT to send. */
  token: string;
  /** When to ask again: a date, an ISO text, or milliseconds since the epoch. The default is in 10 minutes. */
  expires?: Date | string | number;
  /** The project, if it is not the one that was asked for. */
  project?: string;
}

/** Gives the server and a token for a project. It is called again on expiry, and after a refusal. */
export type Configurer = (project: string) => StatsumConfig | Promise<StatsumConfig>;

const TOKEN_MILLIS = 25 * 60_000;
/** @internal */
export const ROTATE_MILLIS = 10 * 60_000;

/** Signs tokens with the server's secret: each is valid for 25 minutes, and replaced after 10. */
export function staticConfigurer(baseUrl: string, secret: Secret): Configurer {
  return (project) => ({
    baseUrl,
    token: signToken({ project, exp: Math.floor((Date.now() + TOKEN_MILLIS) / 1000) }, secret),
    expires: Date.now() + ROTATE_MILLIS,
  });
}
