// What follows when a call with an idempotency key gets an error.

import { outcomeError } from "../../protocol/error-line.js";
import type { RpcError } from "../../protocol/errors.js";
import type { PendingCall } from "./pending-call.js";

/** A server of the first release does not know the word that carries the key. */
const refusesKey = ({ reason, message }: RpcError): boolean =>
  reason === "no-keys" || (reason === "unknown-command" && /(^|')RPC\.WITH\b/.test(message));

/** Whether the error is about the server, and leaves the call itself open. A caller that cancels a call does not hear the answer. */
export function needsAnotherAttempt(error: RpcError): boolean {
  return error.code === "CANCELLED" || error.code === "INTERRUPTED" || refusesKey(error);
}

/**
 * Gives the error by which to decide on sending the call again. If the server keeps no keys, a call that has not run and whose key
 * the client has made goes on without its key. Any other call must not reach that server's handler.
 */
export function settleKey(call: PendingCall, error: RpcError): RpcError {
  if (!refusesKey(error)) return error;
  const details = { reason: "no-keys", mayHaveRun: false } as const;
  if (call.key?.givenBy === "client" && !call.mayHaveRun) call.key = undefined;
  return call.mayHaveRun
    ? outcomeError(
        call.command,
        "CONNECTION_LOST",
        "the call was cut off, and the server that answers now keeps no idempotency keys for it",
        details,
      )
    : outcomeError(call.command, "ERR", "the server keeps no idempotency keys for this command", details);
}
