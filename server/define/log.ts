type LogMethod = {
  (message: string): void;
  (fields: object, message: string): void;
};

/** The server's log. It is pino's, so fields come before the message. */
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
