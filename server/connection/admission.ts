// Makes a call of a request. It decides from the request's first parts alone, so a refused body need never be stored.

import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import { isThenable } from "../../protocol/maybe-async.js";
import type { Request } from "../../protocol/resp/request.js";
import { type RpcCallOptions, readCallOptions } from "../../protocol/rpc.js";
import { timerDelay } from "../../protocol/timer.js";
import { Call, type Route } from "../call/call.js";
import { TypedRoute } from "../routes/typed.js";
import type { CallQueue } from "./call-queue.js";
import type { Outbox } from "./outbox.js";
import { type PermissionHost, permit } from "./permission.js";

/** What admission needs of a connection. */
export interface AdmissionHost extends PermissionHost {
  readonly outbox: Outbox;
  readonly queue: CallQueue;
  readonly hasCursors: boolean;
}

/** The part of the request that decides has not arrived. */
const UNDECIDED = Symbol("undecided");
/** A step's outcome: a refusal, `UNDECIDED`, or undefined if admission goes on. */
type Decision = ErrorReply | typeof UNDECIDED | undefined;

/** The parts of `RPC.CALL id options command`. */
const ID_PART = 1;
const OPTIONS_PART = 2;
const COMMAND_PART = 3;

/**
 * Makes the call for a request, whole or not. Gives undefined until the command's name has arrived.
 * A call that must not run has its `refusal`.
 */
export function admit(host: AdmissionHost, request: Request): Call | undefined {
  const call = new Call(host, host.session.caller, host.outbox);
  if (request.inline) call.caller = { ...call.caller, json: true };
  let decision = findRoute(host, call, request, 0);
  if (decision === undefined) {
    const { wraps } = call.route as Route;
    if (wraps === "multiplex")
      decision = readId(host, call, request) ?? unwrapOptions(host, call, request, OPTIONS_PART);
    else if (wraps === "options")
      decision = countArguments(call, call.route as Route, request) ?? unwrapOptions(host, call, request, 1);
    else if (wraps !== undefined) decision = unwrap(host, call, request);
  }
  if (decision === UNDECIDED) return undefined;
  const route = call.inner ?? (call.route as Route);
  call.refusal =
    decision ??
    checkSubscribed(host, route) ??
    (route.builtin ? undefined : permit(host, call, route, request)) ??
    countArguments(call, route, request);
  return call;
}

/** Refuses a request that has turned out too large. Its size grows with each header, so this is asked as it arrives. */
export function checkSize(host: AdmissionHost, call: Call, { size }: Request): ErrorReply | undefined {
  const { settings, hasLogins } = host.runtime;
  if (size > settings.maxHead && hasLogins && call.caller.user === undefined) {
    const route = call.inner ?? (call.route as Route);
    if (route.builtin && !(route.feedsStream && host.hasCursors)) {
      return errorReply.tooLarge(`${route.name} before login`, `${settings.maxHead} bytes`, "--max-head");
    }
  }
  return size > settings.maxRequest
    ? errorReply.tooLarge("the request", `${settings.maxRequest} bytes`, "--max-request")
    : undefined;
}

/** Waits for a part that admission must read, unless that part is too large. */
function awaitPart(call: Call, request: Request, part: number, what: string): Decision {
  const { maxHead } = call.runtime.settings;
  if (request.length(part) > maxHead) return errorReply.tooLarge(what, `${maxHead} bytes`, "--max-head");
  return part < request.arrived ? undefined : UNDECIDED;
}

function findRoute({ routes, runtime }: AdmissionHost, call: Call, request: Request, part: number): Decision {
  const decision = awaitPart(call, request, part, "the command's name");
  if (decision !== undefined) return decision;
  call.route = routes.find(request.bytes, request.start(part), request.end(part));
  call.firstArgument = part + 1;
  if (call.route !== undefined) return undefined;
  const name = request.text(part);
  if (routes.fallback === undefined || /^rpc\./i.test(name)) return runtime.dialect.unknownCommand(name);
  call.route = routes.fallback;
  return undefined;
}

/** Steps inside RPC.CALL or RPC.WITH: reads the options in part `part`, and finds the command after them. */
function unwrapOptions(host: AdmissionHost, call: Call, request: Request, part: number): Decision {
  const decision = awaitPart(call, request, part, "the call's options");
  if (decision !== undefined) return decision;
  const options = optionsIn(request, part);
  if (typeof options === "string") return errorReply.plain(`a call's options ${options}`);
  if (call.multiplexed && options?.ordered) {
    call.ordered = true;
    host.session.isPinned = true;
  }
  const unknown = findRoute(host, call, request, part + 1);
  if (unknown === undefined && call.route?.wraps === "options") return unwrapKey(host, call, request, options);
  return unknown ?? unwrap(host, call, request) ?? (options && applyOptions(host, call, options));
}

function optionsIn(request: Request, part: number): RpcCallOptions | string | undefined {
  return request.length(part) === 0
    ? undefined
    : readCallOptions(request.bytes, request.start(part), request.end(part));
}

/**
 * Steps inside a second RPC.WITH, which holds the idempotency key. An older server would ignore the key among the other options,
 * and run a repeat. It refuses this form. An older gateway still finds the command inside it, which a new wrapper would hide.
 */
function unwrapKey(host: AdmissionHost, call: Call, request: Request, outer: RpcCallOptions | undefined): Decision {
  const part = call.firstArgument;
  const decision =
    countArguments(call, call.route as Route, request) ?? awaitPart(call, request, part, "the call's options");
  if (decision !== undefined) return decision;
  const inner = optionsIn(request, part);
  if (typeof inner === "string") return errorReply.plain(`a call's options ${inner}`);
  const idempotencyKey = inner?.idempotencyKey;
  if (idempotencyKey === undefined) return errorReply.plain("RPC.WITH cannot be wrapped like this");
  return (
    findRoute(host, call, request, part + 1) ??
    unwrap(host, call, request) ??
    applyOptions(host, call, { ...outer, idempotencyKey })
  );
}

function readId({ session, queue, outbox }: AdmissionHost, call: Call, request: Request): Decision {
  if (request.count <= COMMAND_PART) return errorReply.argumentCount((call.route as Route).usage, request.count - 1);
  if (session.protocol !== 3) {
    return errorReply.plain("RPC.CALL is answered by a push frame, so it needs RESP3: send HELLO 3 first");
  }
  if (queue.multi !== undefined) return errorReply.plain("RPC.CALL is not allowed inside MULTI");
  const decision = awaitPart(call, request, ID_PART, "the call's id");
  if (decision !== undefined) return decision;
  const id = request.natural(ID_PART);
  if (id < 0) return errorReply.plain("a call's id is a decimal number of up to 15 digits");
  if (outbox.findMultiplexed(id) !== undefined) return errorReply.plain(`the call ${id} is still in flight`);
  call.id = id;
  call.ordered = false;
  session.multiplexed = true;
  return undefined;
}

/** Steps inside JSON and RPC.ITER, which may wrap a command in that order. */
function unwrap(host: AdmissionHost, call: Call, request: Request): Decision {
  if (call.route?.wraps === "json") {
    call.caller = { ...call.caller, json: true };
    const decision = findWrapped(host, call, request);
    if (decision !== undefined) return decision;
  }
  const route = call.route as Route;
  if (route.wraps === "cursor") {
    const decision = findWrapped(host, call, request);
    if (decision !== undefined) return decision;
    if (!(call.route instanceof TypedRoute)) return errorReply.plain("RPC.ITER starts the app's typed commands only");
    call.inner = call.route;
    call.route = route;
    return undefined;
  }
  const misplaced = route.wraps !== undefined || (call.multiplexed && !route.mayBeMultiplexed);
  return misplaced ? errorReply.plain(`${route.name} cannot be wrapped like this`) : undefined;
}

function findWrapped(host: AdmissionHost, call: Call, request: Request): Decision {
  return countArguments(call, call.route as Route, request) ?? findRoute(host, call, request, call.firstArgument);
}

/** Gives the call a caller of its own, with what its options say. */
function applyOptions({ runtime, session }: AdmissionHost, call: Call, options: RpcCallOptions): Decision {
  const { app } = runtime;
  const route = call.inner ?? (call.route as Route);
  if (options.json && !(route instanceof TypedRoute)) return errorReply.unknownCommand(route.name);
  if (options.idempotencyKey !== undefined && !route.keepsKeys) return errorReply.noKeys;
  let { state } = call.caller;
  if (options.fresh) {
    // The call would be a way round whatever these hooks have noted about its connection.
    if (app.connect || app.disconnect || session.loginSawState) {
      return errorReply.plain("a call cannot have fresh state, since this app's hooks keep track of its connection");
    }
    try {
      state = app.state?.();
      if (isThenable(state)) {
        state.then(undefined, () => {});
        return errorReply.plain("a call cannot have fresh state, since this app's `state` is async");
      }
    } catch (error) {
      return runtime.toErrorReply(
        error,
        { command: route.name, hook: "state" },
        { ...call.caller, metadata: options.metadata },
      );
    }
  }
  const { traceparent, tracestate, baggage } = options;
  const timeout = timerDelay(Math.ceil(options.timeout ?? 0));
  call.caller = {
    user: call.caller.user,
    state,
    json: options.json ? "strict" : call.caller.json,
    metadata: options.metadata,
    timeout,
    deadline: timeout === 0 ? Number.POSITIVE_INFINITY : call.arrivedAt + timeout,
    trace: (traceparent ?? tracestate ?? baggage) ? { traceparent, tracestate, baggage } : undefined,
    listsIssues: options.issues === true,
    idempotencyKey: options.idempotencyKey,
  };
  return undefined;
}

function checkSubscribed({ session }: AdmissionHost, route: Route): ErrorReply | undefined {
  if (session.topicCount === 0 || session.protocol === 3 || route.whileSubscribed) return undefined;
  return errorReply.plain(
    `Can't execute '${route.name.toLowerCase()}': only (P)SUBSCRIBE / (P)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context`,
  );
}

function countArguments(call: Call, route: Route, request: Request): ErrorReply | undefined {
  const given = request.count - call.firstArgument;
  const { settings, dialect } = call.runtime;
  if (given > settings.maxArguments) {
    return errorReply.tooLarge("the number of arguments", String(settings.maxArguments), "--max-arguments");
  }
  return given < route.least || given > route.most ? dialect.argumentCount(route, given) : undefined;
}
