import { formatAppError } from "../../protocol/error-line.js";
import { appCodeFault, ErrorReply, errorReply, LimitError, RpcError } from "../../protocol/errors.js";

/** Gives the `Refusal` for an error that a handler may send. For any other, gives what should be logged. */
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
