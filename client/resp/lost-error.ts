import { callError } from "../../protocol/error-line.js";
import { ProtocolError, type RpcError } from "../../protocol/errors.js";

/** The error for a call that was unanswered when its connection ended. */
export function lostError(command: string, label: string, cause: Error, sent: boolean): RpcError {
  if (!sent)
    return callError(command, "UNAVAILABLE", `${label} cannot be reached (${cause.message}); the call did not run`, {
      cause,
    });
  return cause instanceof ProtocolError
    ? callError(
        command,
        "BAD_REPLY",
        `${label} sent a reply that cannot be read (${cause.message}); the call may have run`,
        { cause },
      )
    : callError(
        command,
        "CONNECTION_LOST",
        `the connection to ${label} was lost (${cause.message}); the call may have run`,
        { cause },
      );
}
