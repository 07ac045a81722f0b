// A call's log, and the lines that the runtime writes about a call.

import type { ErrorReply } from "../../protocol/errors.js";
import { traceIdOf } from "../../protocol/rpc.js";
import type { PinoLogger } from "../define/log.js";
import type { Call, Route } from "./call.js";

/** Gives a log that is the call's alone, so that what is bound to it reaches no other call. */
export function newLogOf(call: Call): PinoLogger {
  const { log } = call.runtime;
  const traceId = traceIdOf(call.traceContext);
  // This is how pino makes a child, without the work of writing its bindings.
  return traceId ? log.child({ traceId }) : Object.create(log);
}

/** The log as middleware has left it. Middleware may also put any other object there, which the runtime does not use. */
export function logOf(call: Call): PinoLogger {
  const given = call.context?.log;
  return Object.prototype.isPrototypeOf.call(call.runtime.log, given as object)
    ? (given as PinoLogger)
    : newLogOf(call);
}

/** Writes the access log's line. The name of an unknown command is the peer's text, and is left out like the arguments. */
export function logAccess(call: Call, error: ErrorReply | undefined, now: number): void {
  const route = call.inner ?? call.route;
  // The stream that RPC.ITER has started gets its own line when it ends.
  if (call.route?.builtin && (error === undefined || call.refusal === undefined)) return;
  const fields = {
    command: route?.name,
    code: error?.code ?? "OK",
    ms: Math.round((now - call.arrivedAt) * 1000) / 1000,
    address: call.host.session.info.address,
  };
  logOf(call).info(fields, "A call was answered.");
}

/** Fewer calls than this are unlikely to be waiting for each other. */
const CROWD = 32;
const SUGGESTION_MS = 60_000;
const suggestedAt: WeakMap<Route, number> = new WeakMap();

/** A handler has missed its deadline. The server cannot see a queue inside the app, so it tells the operator what would help. */
export function suggestLimit({ route, semaphore, runtime }: Call): void {
  const { running, size } = semaphore;
  if (!route || route.streams || route.offloads || running < CROWD || size !== Number.POSITIVE_INFINITY) return;
  const now = runtime.load.readClock();
  if (now - (suggestedAt.get(route) ?? Number.NEGATIVE_INFINITY) < SUGGESTION_MS) return;
  suggestedAt.set(route, now);
  runtime.log.warn(
    { command: route.name, running },
    "A call missed its deadline while many calls of its command were running. If they wait for a pool, give the command .concurrency() with the pool's size.",
  );
}
