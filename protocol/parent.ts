// How a call that a handler makes is tied to the call that the handler serves. The server and the client share only this.
// The symbols are registered, because an app may bring its own copy of this package.

import type { RpcError } from "./errors.js";
import type { TraceContext } from "./rpc.js";

/** The key under which a handler's context holds its `ServedCall`. A copy of the context has it too. */
export const SERVED_CALL: unique symbol = Symbol.for("respack.servedCall");

/** A call that was made with a parent, and has not finished. */
export interface ChildCall {
  /** `code` is the error with which the parent has been answered. */
  parentAborted(code: string): void;
}

/** What the client sees of the call that a handler serves. Using this costs far less than making `ctx.signal`. */
export interface ServedCall {
  /** The trace that the children belong to. */
  readonly traceContext: TraceContext | undefined;
  /** When this call will be given up, comparable to `Date.now()`. */
  readonly epochDeadline: number | undefined;
  /** Tells `child` when this call is given up, which may be at once. */
  addChild(child: ChildCall): void;
  removeChild(child: ChildCall): void;
}

const FAILED_DEPENDENCY = Symbol.for("respack.failedDependency");

/** The codes which say that the other service is down, overloaded or too slow. */
const OUTAGES: ReadonlySet<string> = new Set([
  "UNAVAILABLE",
  "CONNECTION_LOST",
  "OVERLOADED",
  "DEADLINE_EXCEEDED",
  "CANCELLED",
  "INTERRUPTED",
  "DEPENDENCY_FAILED",
]);

/** Marks the error of a call that was made with a parent, if it tells of an outage. */
export function markIfOutage(error: RpcError): RpcError {
  // A cancellation that has a cause came from a signal on this side.
  const isOutage = OUTAGES.has(error.code) && !(error.code === "CANCELLED" && error.cause !== undefined);
  return isOutage ? Object.defineProperty(error, FAILED_DEPENDENCY, { value: true }) : error;
}

export function isFailedDependency(error: unknown): error is RpcError {
  return typeof error === "object" && error !== null && FAILED_DEPENDENCY in error;
}
