export type { LogEntry } from './log';
export type { ServerOptions } from './options';
export { type Server, serve } from './serve';
