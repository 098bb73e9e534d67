/** A mistake in how the command was called. It ends with exit code 2. */
export class UsageError extends Error {}

export interface Flag {
  /** What stands for its value in the help. A flag without one is a switch. */
  value?: string;
  help: string;
  /** Its values then come as a list. */
  isRepeatable?: boolean;
}

/** By the flag's name in camel case. */
export type Flags = Record<string, string | string[] | boolean | undefined>;

export interface Command {
  summary: string;
  /** What stands in the help for the one word that it needs besides flags. */
  operand?: string;
  flags: Record<string, Flag>;
  /** More for the help. */
  notes?: string;
  /** Resolves with the exit code. */
  run(flags: Flags, operand: string): Promise<number>;
}

/** Resolves at SIGTERM or SIGINT. A second signal ends the process at once. */
export function untilSignal(): Promise<void> {
  return new Promise((resolve) => {
    const heard = (): void => {
      process.off('SIGTERM', heard).off('SIGINT', heard);
      resolve();
    };
    process.on('SIGTERM', heard).on('SIGINT', heard);
  });
}
