// The one path on which every admitted call is run, limited, timed, counted and answered.

import { ErrorReply, errorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import { writeLine } from "../../protocol/resp/write.js";
import { errorFields } from "../define/log.js";
import { callEnded, callStarted, type ServerCallEvent } from "../define/tracing.js";
import { OK, outcomeOf } from "../runtime/counters.js";
import { asAppError } from "../runtime/errors.js";
import { BYTES_PER_VALUE } from "../validation/arguments.js";
import { CALL_BYTES, type Call } from "./call.js";
import { Encoded, type Route } from "./route.js";

/** How long a handler that ignores its aborted signal still counts as in flight. One that never ends must not for ever. */
const ABANDON_MS = 30_000;

/** Runs a call. Unless it is `done` afterwards, it is answered later. The request is not used after this returns. */
export function start(call: Call, request: Request): void {
  const route = call.route as Route;
  const refusal = call.refusal ?? (route.builtin ? undefined : call.connection.service.checkLoad(call));
  if (refusal !== undefined) {
    refuseCall(call, refusal);
    return;
  }
  const { size } = request;
  let result: unknown;
  try {
    result =
      callStarted.hasSubscribers && !route.builtin ? executeTraced(call, route, request) : route.execute(call, request);
  } catch (error) {
    fail(call, error);
    return;
  }
  if (result instanceof Promise) follow(call, result, size);
  else succeed(call, result);
}

function executeTraced(call: Call, route: Route, request: Request): unknown {
  const { metadata, traceparent, tracestate } = call.options ?? {};
  const event: ServerCallEvent = {
    command: route.name,
    connection: call.connection.info,
    metadata,
    traceparent,
    tracestate,
  };
  call.asyncState().trace = event;
  callStarted.publish(event);
  return event.around ? event.around(() => route.execute(call, request)) : route.execute(call, request);
}

function follow(call: Call, result: Promise<unknown>, requestSize: number): void {
  const { service } = call.connection;
  const waiting = call.asyncState();
  const counted = !(call.route as Route).builtin;
  waiting.running = true;
  if (counted) service.inFlight++;
  call.hold(CALL_BYTES + requestSize + call.valueCount * BYTES_PER_VALUE);
  armDeadline(call);
  result.then(
    (value) => {
      const { order } = call.connection;
      if (call.done || call.replyTarget !== order || !order.isBackedUp(call)) conclude(call, value);
      else {
        clearTimeout(waiting.timer);
        order.defer(call, () => conclude(call, value));
      }
    },
    (error: unknown) => {
      leave(call);
      if (!call.done) fail(call, error);
      else if (!isAbort(error, call))
        service.log.warn(
          { command: call.route?.name, error: errorFields(error) },
          "A handler failed after its call was given up.",
        );
    },
  );
}

function conclude(call: Call, result: unknown): void {
  leave(call);
  if (!call.done) succeed(call, result);
}

/** Starts the timer of a call that has a time limit, counted from `call.since`. */
export function armDeadline(call: Call, limit: number = call.timeLimit): void {
  const waiting = call.asyncState();
  clearTimeout(waiting.timer);
  if (limit === 0) return;
  const spent = Math.floor(call.connection.service.readClock() - call.startedAt);
  waiting.timer = setTimeout(expire, Math.max(1, limit - spent), call, limit);
}

function expire(call: Call, limit: number): void {
  abort(call, errorReply.deadline(limit));
}

/** Stops counting a handler as in flight. */
function leave(call: Call): void {
  const waiting = call.asyncState();
  if (!waiting.running) return;
  waiting.running = false;
  clearTimeout(waiting.timer);
  call.release();
  if (!(call.route as Route).builtin) call.connection.service.callLeft();
}

function isAbort(error: unknown, call: Call): boolean {
  return (
    error instanceof ErrorReply ||
    error === call.signal.reason ||
    (error instanceof Error && error.name === "AbortError")
  );
}

/** Answers a call with `why` now, and tells its handler to stop. */
export function abort(call: Call, why: ErrorReply): void {
  if (call.done) return;
  const waiting = call.asyncState();
  clearTimeout(waiting.timer);
  if (waiting.running) waiting.timer = setTimeout(leave, ABANDON_MS, call).unref();
  // The signal comes first, since answering may start the connection's next call.
  call.done = true;
  call.abortSignal(why);
  answerError(call, why);
}

function succeed(call: Call, result: unknown): void {
  const { replyTarget } = call;
  const writer = replyTarget.beginReply(call);
  const mark = writer.at;
  try {
    if (result instanceof Encoded) writer.append(result.bytes);
    else (call.route as Route).write(writer, result, call);
  } catch (error) {
    writer.at = mark;
    const reply = explain(call, call.connection.service.asReplyFault(error));
    writeLine(writer, "-", reply.line);
    finish(call, reply);
    return;
  }
  finish(call, undefined);
}

function fail(call: Call, error: unknown): void {
  answerError(call, explain(call, error));
}

function refuseCall(call: Call, refusal: ErrorReply): void {
  const reason =
    refusal.code === "INVALID_COMMAND" ? "invalid_command" : refusal.code === "TOO_LARGE" ? "too_large" : "";
  // A refused call of one of the app's commands is counted under that command.
  if (reason !== "" && (call.inner ?? call.route)?.builtin !== false) call.connection.service.counters.refused(reason);
  answerError(call, refusal);
}

function answerError(call: Call, reply: ErrorReply): void {
  writeLine(call.replyTarget.beginReply(call), "-", reply.line);
  finish(call, reply);
}

function explain(call: Call, thrown: unknown): ErrorReply {
  const { service } = call.connection;
  const error = asAppError(thrown, service.settings.maxReply);
  return error instanceof ErrorReply ? error : service.unexpected(error, { command: call.route?.name });
}

function finish(call: Call, error: ErrorReply | undefined): void {
  const { connection, route } = call;
  const { service } = connection;
  call.done = true;
  // The end of one call is the start of the next, so a call costs one reading of the clock.
  const now = service.readClock();
  const counted = route === undefined || !route.builtin ? route : error && call.refusal && call.inner;
  if (counted !== undefined)
    service.counters.count(counted, error === undefined ? OK : outcomeOf(error.code), now - call.startedAt);
  const trace = call.async?.trace;
  if (trace !== undefined) {
    trace.code = error?.code;
    callEnded.publish(trace);
  }
  call.replyTarget.endReply(call, error);
}
