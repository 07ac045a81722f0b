import type { Logger as Pino } from "pino";

export type PinoLogger = { child(bindings: Parameters<Pino["child"]>[0]): ChildLogger } & Pino;

/** What `ctx.log.child()` gives: pino's logger, under a name that a project's declarations can use without depending on pino. */
export interface ChildLogger extends PinoLogger {}

type LogMethod = {
  (message: string): void;
  (fields: object, message: string): void;
};

/** The four methods of the log that most code needs. They are pino's, so fields come before the message. */
export interface Logger {
  /** Shown with `--log-level debug`. */
  debug: LogMethod;
  /** For what happens in the ordinary course. */
  info: LogMethod;
  /** For what may need attention. */
  warn: LogMethod;
  /** For what failed. */
  error: LogMethod;
}
