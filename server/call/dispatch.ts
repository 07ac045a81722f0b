// The one path on which every admitted call is run, limited, timed, counted and answered.

import { Writer } from "../../protocol/bytes/writer.js";
import type { ErrorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import { writeLine } from "../../protocol/resp/write.js";
import { callStarted } from "../define/tracing.js";
import { OK, outcomeOf } from "../runtime/counters.js";
import { asReplyFault } from "../runtime/errors.js";
import { BYTES_PER_VALUE, CALL_BYTES, queuedSize } from "../runtime/memory.js";
import type { AsyncState, Call, Phase, Route } from "./call.js";
import { deadlineReply, noteLateFailure, replyToFailure } from "./failure.js";
import { logAccess, suggestLimit } from "./log.js";
import { Encoded } from "./route.js";
import { endTrace, executeTraced } from "./trace.js";

/**
 * How long a handler that ignores its aborted signal still counts as in flight. Without this limit, a handler that
 * never returns would hold a --max-calls slot for ever.
 */
const ABANDON_MS = 30_000;
const NEVER = Number.POSITIVE_INFINITY;

/**
 * Moves a call to another phase, and sets what follows from that: its place in a queue, the memory that it holds there, and its
 * deadline. A call that begins to wait needs its `request`. The caller's timeout runs meanwhile, and the command's from the start.
 */
export function enter(call: Call, phase: Phase, request?: Request, due?: number): void {
  const isWaiting = phase === "authorizing" || phase === "queued";
  const state = isWaiting ? call.asyncState() : call.async;
  // A running call may hold a place in the queue for a thread.
  if (!isWaiting && phase !== call.phase) state?.ticket?.leave();
  call.phase = phase;
  if (state === undefined) return;
  if (!isWaiting) {
    state.link?.leave();
    state.request = undefined;
  } else if (call.refusal === undefined) state.request ??= request?.keep();
  const bytes = isWaiting ? queuedSize(state.request) : 0;
  if (bytes !== state.queuedBytes) call.host.queueAccount.add(bytes - state.queuedBytes);
  state.queuedBytes = bytes;
  if (phase === "done" && state.handler === "ended") state.account.release();
  if (phase === "done" && state.endings !== undefined) for (const end of state.endings) end();
  const { deadlines, load } = call.runtime;
  const isAwaited = state.handler === "awaited";
  const deadline = isWaiting ? (due ?? call.caller.deadline) : isAwaited && phase === "running" ? call.deadline : NEVER;
  if (deadline !== NEVER) deadlines.set(state, deadline, expire);
  else if (isAwaited && phase === "done") deadlines.set(state, load.readClock() + ABANDON_MS, handlerEnded);
  else deadlines.clear(state);
}

/** Runs a call. Unless it is `done` afterwards, it is answered later. The request is not used after this returns. */
export function start(call: Call, request: Request): void {
  const route = call.route as Route;
  const refusal = call.refusal ?? (route.builtin ? undefined : checkCapacity(call));
  if (refusal !== undefined) {
    refuse(call, refusal);
    return;
  }
  const { size } = request;
  enter(call, "running");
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
  return ((call.route as Route).takesCallSlot ? load.checkCalls() : undefined) ?? memory.check(host.account);
}

/** Counts the call as in flight, starts its deadline, and answers it when `result` settles. */
function awaitHandler(call: Call, result: Promise<unknown>, requestSize: number): void {
  const { load } = call.runtime;
  const { scheduler } = call.host;
  const route = call.route as Route;
  const state = call.asyncState();
  state.handler = "awaited";
  if (route.takesCallSlot) load.handlerStarted();
  if (!route.builtin) {
    scheduler.ran(load.readClock() - call.startedAt);
    scheduler.handlerStarted(call);
  }
  state.account.add(CALL_BYTES + requestSize + call.valueCount * BYTES_PER_VALUE);
  enter(call, call.phase);
  result.then(
    (value) => onResolved(call, value),
    (error: unknown) => onRejected(call, error),
  );
}

function onResolved(call: Call, result: unknown): void {
  const state = call.asyncState();
  const isDeferred = !call.done && call.replyTarget.defer?.(call, result, answerResolved);
  // The handler has finished in time, so a result that waits for a slow reader has no deadline any more.
  if (isDeferred) enter(call, "replying");
  handlerEnded(state);
  if (!isDeferred) answerResolved(call, result);
}

function answerResolved(call: Call, result: unknown): void {
  if (!call.done) succeed(call, result);
}

function onRejected(call: Call, error: unknown): void {
  handlerEnded(call.asyncState());
  if (!call.done) fail(call, error);
  else noteLateFailure(call, error);
}

/** Stops counting a handler as in flight. */
function handlerEnded(state: AsyncState): void {
  if (state.handler !== "awaited") return;
  const { call } = state;
  const { deadlines, load } = call.runtime;
  const route = call.route as Route;
  state.handler = "ended";
  deadlines.clear(state);
  // A result that waits may hold the arguments.
  if (call.phase !== "replying") state.account.release();
  // A call that is answered next reads the clock then, which is soon enough for the scheduler.
  if (call.done) load.readClock();
  if (!route.builtin) call.host.scheduler.handlerEnded(call);
  if (route.takesCallSlot) load.handlerEnded();
}

function expire({ call, due, ticket, onMissed }: AsyncState): void {
  const { counters, load } = call.runtime;
  if (due === call.caller.deadline) {
    ticket?.missed(load.readClock());
    onMissed?.();
  }
  if (call.phase === "running") suggestLimit(call);
  else counters.shed.expired++;
  abort(call, deadlineReply(call, due));
}

/** Answers a call with `why` now, and tells its handler to stop. */
export function abort(call: Call, why: ErrorReply): void {
  if (call.done) return;
  // The signal comes first, since answering may start the connection's next call.
  enter(call, "done");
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

/** For a result that must be known to encode before the call may end. */
export function encodeResult(call: Call, result: unknown): Encoded {
  const writer = new Writer();
  try {
    (call.route as Route).write(writer, result, call);
  } catch (error) {
    writer.release();
    throw asReplyFault(error, call.runtime.settings.maxReply);
  }
  return new Encoded(writer.take());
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
  const hasRunThrough = call.phase === "running" && (call.async?.handler ?? "unawaited") === "unawaited";
  if (!call.done) enter(call, "done");
  // The end of one call is the start of the next, so a call costs one reading of the clock.
  const now = runtime.load.readClock();
  const counted = countedUnder(call);
  if (counted !== undefined) {
    runtime.counters.count(counted, error === undefined ? OK : outcomeOf(error.code), now - call.startedAt);
    if (error?.code === "OVERLOADED") runtime.counters.overloaded(error.reason);
    if (hasRunThrough) call.host.scheduler.ran(now - call.startedAt);
  }
  if (runtime.settings.accessLog) logAccess(call, error, now);
  if (error !== undefined) endTrace(call, error.code, counted);
  else if (call.async !== undefined) endTrace(call, undefined);
  call.replyTarget.endReply(call, error);
}
