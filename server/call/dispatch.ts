// The one path on which every admitted call is run, limited, timed, counted and answered.

import type { ErrorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import { writeLine } from "../../protocol/resp/write.js";
import { callEnded, callStarted, type ServerCallEvent } from "../define/tracing.js";
import { OK, outcomeOf } from "../runtime/counters.js";
import { asReplyFault } from "../runtime/errors.js";
import { BYTES_PER_VALUE, CALL_BYTES } from "../runtime/memory.js";
import type { AsyncState, Call, Route } from "./call.js";
import { deadlineReply, noteLateFailure, replyToFailure } from "./failure.js";
import { logAccess } from "./log.js";
import { Encoded } from "./route.js";

/**
 * How long a handler that ignores its aborted signal still counts as in flight. Without this limit, a handler that
 * never returns would hold a --max-calls slot for ever.
 */
const ABANDON_MS = 30_000;

/** Runs a call. Unless it is `done` afterwards, it is answered later. The request is not used after this returns. */
export function start(call: Call, request: Request): void {
  const route = call.route as Route;
  const refusal = call.refusal ?? (route.builtin ? undefined : checkCapacity(call));
  if (refusal !== undefined) {
    refuse(call, refusal);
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
  if (result instanceof Promise) awaitHandler(call, result, size);
  else succeed(call, result);
}

/** Gives a refusal if the worker has no capacity for the call. Otherwise tells the call how many values it may decode. */
function checkCapacity(call: Call): ErrorReply | undefined {
  const { runtime, host, replyTarget } = call;
  const { load, memory } = runtime;
  if (replyTarget.atomic) {
    call.valueBudget = runtime.settings.maxValues;
    return undefined;
  }
  call.valueBudget = memory.valueBudget;
  // Lag is judged only for a call that comes straight from the socket. A call that was queued has an async state.
  const justRead = call.async === undefined && replyTarget === host.outbox;
  return (
    ((call.route as Route).takesCallSlot ? load.checkCalls() : undefined) ??
    (justRead ? load.checkLagSince(load.unservedSince(host.lastServedAt)) : undefined) ??
    memory.check(host.account)
  );
}

function executeTraced(call: Call, route: Route, request: Request): unknown {
  const { caller, host } = call;
  const { traceparent, tracestate, baggage } = caller.trace ?? {};
  const event: ServerCallEvent = {
    command: route.name,
    connection: host.session.info,
    server: host.transport.local,
    metadata: caller.metadata,
    traceparent,
    tracestate,
    baggage,
  };
  call.asyncState().trace = event;
  callStarted.publish(event);
  return event.around ? event.around(() => route.execute(call, request)) : route.execute(call, request);
}

/** Counts the call as in flight, starts its deadline, and answers it when `result` settles. */
function awaitHandler(call: Call, result: Promise<unknown>, requestSize: number): void {
  const state = call.asyncState();
  state.running = true;
  const route = call.route as Route;
  if (route.takesCallSlot) call.runtime.load.handlerStarted();
  if (isLimited(route)) route.concurrency.running++;
  state.account.add(CALL_BYTES + requestSize + call.valueCount * BYTES_PER_VALUE);
  expireAt(call, call.deadline);
  result.then(
    (value) => onResolved(call, value),
    (error: unknown) => onRejected(call, error),
  );
}

function onResolved(call: Call, result: unknown): void {
  const isDeferred = !call.done && call.replyTarget.defer?.(call, result, answerResolved);
  // The handler has finished in time, so a result that waits for a slow reader has no deadline any more.
  if (isDeferred) call.runtime.deadlines.clear(call.asyncState());
  else answerResolved(call, result);
}

function answerResolved(call: Call, result: unknown): void {
  handlerEnded(call.asyncState());
  if (!call.done) succeed(call, result);
}

function onRejected(call: Call, error: unknown): void {
  handlerEnded(call.asyncState());
  if (!call.done) fail(call, error);
  else noteLateFailure(call, error);
}

/** Stops counting a handler as in flight. */
function handlerEnded(state: AsyncState): void {
  if (!state.running) return;
  const { call } = state;
  const { runtime, route } = call;
  state.running = false;
  runtime.deadlines.clear(state);
  state.account.release();
  if (isLimited(route as Route))
    (route as Route).concurrency.callEnded(call.startedAt, runtime.load.readClock(), patienceOf(call));
  if ((route as Route).takesCallSlot) runtime.load.handlerEnded();
}

/** How long a stream lasts says nothing of how busy the worker is. */
const isLimited = (route: Route): boolean => route.takesCallSlot && !route.streams;

/** How long the call may wait. The concurrency limit allows a share of that for queueing. */
function patienceOf({ caller, runtime }: Call): number {
  return Math.min(caller.timeout || Number.POSITIVE_INFINITY, runtime.settings.maxLag || Number.POSITIVE_INFINITY);
}

/** Gives the call up at the time `deadline`, unless that is infinite. */
export function expireAt(call: Call, deadline: number): void {
  if (deadline !== Number.POSITIVE_INFINITY) call.runtime.deadlines.set(call.asyncState(), deadline, expire);
}

function expire({ call, due, running }: AsyncState): void {
  if (!running) call.runtime.counters.shed.expired++;
  abort(call, deadlineReply(call, due));
}

/** Answers a call with `why` now, and tells its handler to stop. */
export function abort(call: Call, why: ErrorReply): void {
  if (call.done) return;
  const state = call.asyncState();
  const { deadlines, load } = call.runtime;
  if (state.running) deadlines.set(state, load.readClock() + ABANDON_MS, handlerEnded);
  else deadlines.clear(state);
  // The signal comes first, since answering may start the connection's next call.
  call.done = true;
  call.abortSignal(why);
  answerError(call, why);
}

function succeed(call: Call, result: unknown): void {
  const writer = call.replyTarget.beginReply(call);
  const replyStart = writer.at;
  try {
    if (result instanceof Encoded) writer.append(result.bytes);
    else (call.route as Route).write(writer, result, call);
  } catch (error) {
    writer.at = replyStart;
    const reply = replyToFailure(call, asReplyFault(error, call.runtime.settings.maxReply));
    writeLine(writer, "-", reply.line);
    recordAndEndReply(call, reply);
    return;
  }
  recordAndEndReply(call, undefined);
}

function fail(call: Call, error: unknown): void {
  answerError(call, replyToFailure(call, error));
}

function refuse(call: Call, refusal: ErrorReply): void {
  const reason =
    refusal.code === "INVALID_COMMAND" ? "invalid_command" : refusal.code === "TOO_LARGE" ? "too_large" : "";
  // A refused call of one of the app's commands is counted under that command instead.
  if (reason !== "" && (call.inner ?? call.route)?.builtin !== false) call.runtime.counters.refused(reason);
  answerError(call, refusal);
}

function answerError(call: Call, reply: ErrorReply): void {
  writeLine(call.replyTarget.beginReply(call), "-", reply.line);
  recordAndEndReply(call, reply);
}

/** Built-ins are not counted. A stream that RPC.ITER was not allowed to start is counted under the stream's command. */
function countedUnder({ route, refusal, inner }: Call): Route | undefined {
  if (!route?.builtin) return route;
  return refusal === undefined ? undefined : inner;
}

/** Counts a call whose reply has been written, ends its trace, and tells the reply's target. */
function recordAndEndReply(call: Call, error: ErrorReply | undefined): void {
  const { runtime } = call;
  call.done = true;
  // The end of one call is the start of the next, so a call costs one reading of the clock.
  const now = runtime.load.readClock();
  const counted = countedUnder(call);
  if (counted !== undefined) {
    runtime.counters.count(counted, error === undefined ? OK : outcomeOf(error.code), now - call.startedAt);
  }
  if (runtime.settings.accessLog) logAccess(call, error, now);
  const trace = call.async?.trace;
  if (trace !== undefined) {
    trace.code = error?.code;
    callEnded.publish(trace);
  }
  call.replyTarget.endReply(call, error);
}
