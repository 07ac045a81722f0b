import { messageOf } from "../../protocol/errors.js";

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

/** What is logged of an error. Its other properties are left out: libraries put queries and arguments there. */
export function errorFields(
  error: unknown,
  depth = 0,
): { type: string; message: string; stack?: string; cause?: object } {
  if (!(error instanceof Error)) {
    return {
      type: typeof error,
      message: typeof error === "string" ? error : "something other than an Error was thrown",
    };
  }
  const cause = error.cause instanceof Error && depth < 4 ? errorFields(error.cause, depth + 1) : undefined;
  return { type: String(error.name), message: messageOf(error).slice(0, 4096), stack: trimStack(error), cause };
}

function trimStack(error: Error): string | undefined {
  const { stack } = error;
  if (typeof stack !== "string") return undefined;
  return stack.length > 8192 ? `${stack.slice(0, 4096)}...${stack.slice(-4096)}` : stack;
}
