// What the application has registered with the OTel API. A copy of the API sees none of it if its version is
// newer than the application's, so ours is not asked.
import {
  type Context,
  type ContextManager,
  createContextKey,
  type DiagLogger,
  ROOT_CONTEXT,
} from '@opentelemetry/api';

export const API_KEY = Symbol.for('opentelemetry.js.api.1');

/** The object that all copies of the API share. */
export interface ApiGlobals {
  version: string;
  context?: ContextManager;
  diag?: DiagLogger;
  metrics?: unknown;
}

export function apiGlobals(): ApiGlobals | undefined {
  return (globalThis as { [API_KEY]?: ApiGlobals })[API_KEY];
}

export function activeContext(): Context {
  return apiGlobals()?.context?.active() ?? ROOT_CONTEXT;
}

const UNTRACED = ROOT_CONTEXT.setValue(
  createContextKey('OpenTelemetry SDK Context Key SUPPRESS_TRACING'),
  true,
);

/** Runs work of which instrumentations make no spans. */
export function untraced<T>(work: () => T): T {
  const manager = apiGlobals()?.context;
  return manager ? manager.with(UNTRACED, work) : work();
}
