// Which of the errors that an app throws may reach a caller, and in which words.

import { errorFields, errorFrom } from "../../protocol/error-fields.js";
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

/** Gives a copy of a hook's error that is fit for the log, even if it quotes a secret, or one word of a secret such as `Bearer …`. */
export function withoutSecrets(error: unknown, secrets: readonly string[], mark: string): unknown {
  if (error instanceof RpcError && error.command === undefined) return error;
  const words = secrets.flatMap((secret) => [secret, ...secret.split(/[\s;=]+/).filter((word) => word.length >= 8)]);
  const forms = words.filter(Boolean).flatMap((word) => [word, JSON.stringify(word).slice(1, -1)]);
  // One pass, with the longest first. Replacing them in turn would also replace parts of the marks.
  const pattern = forms
    .sort((a, b) => b.length - a.length)
    .map((form) => form.replace(/[^\w\s]/g, "\\$&"))
    .join("|");
  const scrub = (text: string): string => (pattern === "" ? text : text.replace(new RegExp(pattern, "g"), mark));
  return errorFrom(errorFields(error, scrub));
}
