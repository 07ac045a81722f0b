// What a caller is told when a request fails, and the HTTP status that fits.

import { bareTextOf } from "../protocol/error-line.js";
import { RpcError } from "../protocol/errors.js";
import { withEnding } from "../protocol/reasons.js";
import { type Statuses, statusOf } from "../protocol/statuses.js";

/** A failure does not extend `Error`, because it is meant for the caller and needs no stack trace. */
export class Failure {
  constructor(
    readonly status: number,
    readonly code: string,
    readonly message: string,
    readonly data?: unknown,
    readonly issues?: RpcError["issues"],
  ) {}
}

/** Gives undefined if the error is a fault of the gateway itself. */
export function asFailure(error: unknown, declared?: Statuses): Failure | undefined {
  if (error instanceof Failure) return error;
  if (!(error instanceof RpcError)) return undefined;
  const { code, message, data, reason, issues } = error;
  // An app with Redis's dialect has no codes for these two.
  if (code === "ERR" && reason === "unknown-command") return new Failure(404, "INVALID_COMMAND", message);
  if (code === "ERR" && reason === "argument-count") return new Failure(400, "NUM_ARG_MISMATCH", message);
  // Another server, or this one after its deploy, keeps the key.
  if (code === "ERR" && reason === "no-keys") return new Failure(503, "UNAVAILABLE", message);
  // A server's own UNAVAILABLE has a reason. This one is the channel's, which has reached no server.
  if (code === "UNAVAILABLE" && reason === undefined) return new Failure(502, code, message);
  if (message === "PERMISSION_DENIED") return new Failure(403, code, "the app does not allow this caller that call");
  return new Failure(statusOf(code, declared), code, message, data, issues);
}

export const badRequest = (why: string): Failure => new Failure(400, "BAD_REQUEST", why);
export const overloaded = (why: string): Failure => new Failure(503, "OVERLOADED", withEnding(why, false));
export const NO_MEMORY: Failure = overloaded("the gateway has no memory to spare (--max-memory)");
export const UNKNOWN_TOKEN: Failure = new Failure(
  401,
  "UNAUTHORIZED",
  "the token is missing, or is not in the gateway's acl",
);
export const REVOKED: Failure = new Failure(403, "PERMISSION_DENIED", "the gateway's acl does not allow this command");

export function unreachable(causes: readonly unknown[]): Failure {
  return new Failure(502, "UNAVAILABLE", withEnding(causes.map(bareTextOf).join("; "), false));
}
