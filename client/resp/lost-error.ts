import { outcomeError } from "../../protocol/error-line.js";
import { ProtocolError, RpcError } from "../../protocol/errors.js";
import type { Reason } from "../../protocol/reasons.js";

/** The server has ended the connection. */
export class ClosedByServer extends Error {
  constructor(readonly reason: "peer-closed" | "worker-stopping") {
    super(reason === "peer-closed" ? "the server closed the connection" : "the server is shutting down");
  }
}

function reasonOf(cause: NodeJS.ErrnoException): Reason | undefined {
  if (cause instanceof ClosedByServer || cause instanceof RpcError) return cause.reason;
  return cause.code === "ECONNRESET" || cause.code === "EPIPE" ? "peer-closed" : undefined;
}

/** The error for a call that was unanswered when its connection ended. */
export function lostError(command: string, label: string, cause: Error, sent: boolean): RpcError {
  const details = { cause, reason: reasonOf(cause) };
  if (!sent) return outcomeError(command, "UNAVAILABLE", `${label} cannot be reached (${cause.message})`, details);
  return cause instanceof ProtocolError
    ? outcomeError(command, "BAD_REPLY", `${label} sent a reply that cannot be read (${cause.message})`, details)
    : outcomeError(command, "CONNECTION_LOST", `the connection to ${label} was lost (${cause.message})`, details);
}
