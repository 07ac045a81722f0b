// What a caller is told, and what is logged, when a handler throws.

import { type ErrorFields, errorFields } from "../../protocol/error-fields.js";
import { ErrorReply, errorReply, RpcError } from "../../protocol/errors.js";
import { isError } from "../../protocol/kinds.js";
import { isFailedDependency } from "../../protocol/parent.js";
import { asAppError } from "../runtime/errors.js";
import type { Occasion } from "../runtime/runtime.js";
import type { Call } from "./call.js";
import { logOf } from "./log.js";

/** A timer that was set from `ctx.deadline` counts in whole milliseconds, and so may fire this much before the deadline. */
const ROUNDING_MS = 3;

/** Whether the error, or anything that it wraps, says that work was given up. */
function tellsOfAbort({ type, code, cause, errors = [] }: ErrorFields): boolean {
  if (
    type === "AbortError" ||
    type === "TimeoutError" ||
    code === "DEADLINE_EXCEEDED" ||
    code === "CANCELLED" ||
    code === "INTERRUPTED"
  )
    return true;
  return [...errors, ...(cause ? [cause] : [])].some(tellsOfAbort);
}

/** Whether the signal is what has made the work fail. Node's own `AbortError` has the signal's reason as its cause. */
function wrapsReason(error: unknown, signal: AbortSignal, depth = 8): boolean {
  return error === signal.reason || (depth > 0 && isError(error) && wrapsReason(error.cause, signal, depth - 1));
}

export function deadlineReply({ caller, commandTimeout }: Call, due: number): ErrorReply {
  return errorReply.deadline(due === caller.deadline ? caller.timeout : commandTimeout);
}

export function occasionOf(call: Call): Occasion {
  const { user, metadata } = call.caller;
  // A getter of the app's may throw, so only a plain value counts.
  const requestId = call.context && Object.getOwnPropertyDescriptor(call.context, "requestId")?.value;
  return { user, metadata, requestId, log: logOf(call) };
}

/** `hook` names the hook that has thrown, if it was not the handler. */
export function replyToFailure(call: Call, thrown: unknown, hook?: string): ErrorReply {
  const { runtime, deadline } = call;
  const command = (call.inner ?? call.route)?.name;
  const error = asAppError(thrown, runtime.settings.maxReply);
  if (error instanceof ErrorReply) return error;
  if (runtime.load.readClock() + ROUNDING_MS >= deadline && tellsOfAbort(errorFields(error)))
    return deadlineReply(call, deadline);
  if (runtime.draining.aborted && wrapsReason(error, runtime.draining)) return errorReply.interrupted;
  // `Promise.any` fails with all the errors.
  const outage = error instanceof AggregateError && error.errors.every(isFailedDependency) ? error.errors[0] : error;
  if (!isFailedDependency(outage)) {
    const dependency = error instanceof RpcError ? error.command : undefined;
    return call.inScope(() => runtime.logUnexpected(error, { command, hook, dependency }, occasionOf(call)));
  }
  // The message names the other service's address, which is for the log alone.
  const { code, message, command: dependency = "" } = outage;
  logOf(call).warn({ command, dependency, code, cause: message }, "A call failed, because a call that it made did.");
  return errorReply.dependencyFailed(dependency, code);
}

/** Tells of an error that came too late to be the call's answer, unless being given up is what has caused it. */
export function noteLateFailure(call: Call, error: unknown, hook?: string): void {
  if (error instanceof ErrorReply) return;
  const { runtime } = call;
  const fields = errorFields(error);
  if (tellsOfAbort(fields)) return;
  const origin = { command: (call.inner ?? call.route)?.name, hook };
  const isExpected = asAppError(error, runtime.settings.maxReply) instanceof ErrorReply || isFailedDependency(error);
  const errorId = isExpected ? undefined : call.inScope(() => runtime.report(error, origin, occasionOf(call)));
  logOf(call).warn(
    { errorId, ...origin, error: fields },
    `A ${hook ? "hook" : "handler"} failed after its call was given up.`,
  );
}
