// Which of the errors that an app throws may reach a caller, and in which words.

import { formatAppError } from "../../protocol/error-line.js";
import { appCodeFault, ErrorReply, errorReply, LimitError, RpcError } from "../../protocol/errors.js";

/** Gives the `ErrorReply` for an error that a handler may send. For any other, gives what should be logged. */
export function asAppError(error: unknown, maxReply: number): unknown {
  // An error from a client speaks of another call. Passing it on would make "did not run" a lie.
  if (!(error instanceof RpcError) || error.command !== undefined) return error;
  const fault = appCodeFault(error.code);
  if (fault !== undefined) return new TypeError(fault, { cause: error });
  try {
    const line = formatAppError(error.code, String(error.message), error.data, maxReply);
    return Buffer.byteLength(line) > maxReply ? errorReply.replyTooLarge(maxReply) : ErrorReply.fromLine(line);
  } catch (cause) {
    if (cause instanceof LimitError) return errorReply.replyTooLarge(maxReply);
    return new TypeError(`the data of ${error.code} cannot be written`, { cause });
  }
}

/** Throws an app's error as Redis words an error, with no quotes. Anything else is thrown as it is. */
export function rethrowPlainly(error: unknown): never {
  const own = error instanceof RpcError && error.command === undefined && appCodeFault(error.code) === undefined;
  throw own ? ErrorReply.fromLine(`${error.code} ${error.message}`) : error;
}

/** Turns the error of a result that was too large to write into its reply. Any other error is given back. */
export function asReplyFault(error: unknown, maxReply: number): unknown {
  return error instanceof LimitError && error.limit === "bytes" ? errorReply.replyTooLarge(maxReply) : error;
}
