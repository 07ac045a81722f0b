// Decides on a request from its first parts alone, so that the body of a refused one need never be stored.

import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import { decode } from "../../protocol/msgpack/decode.js";
import type { Request } from "../../protocol/resp/request.js";
import { JSON_WRAPPER, RPC_CALL, RPC_ITER, takesStreamPart } from "../builtins/redis.js";
import { Call, type CallOptions } from "../call/call.js";
import type { Route } from "../call/route.js";
import { isAllowedWhileSubscribed } from "../pubsub/commands.js";
import { TypedRoute } from "../routes/typed.js";
import { LONGEST_DELAY } from "../settings/kinds.js";
import { isThenable } from "../validation/schema.js";
import type { Connection } from "./connection.js";

/** The part that decides has not arrived. */
const UNDECIDED = Symbol("undecided");
type Decision = ErrorReply | typeof UNDECIDED | undefined;

/**
 * Makes the call for a request, whole or not. Gives undefined until its name has arrived.
 * A refused call has its `refusal`. If permission is not yet known, the connection is told to wait for it.
 */
export function admit(connection: Connection, request: Request): Call | undefined {
  const call = new Call(connection, connection.order, connection.user, connection.jsonByDefault || request.inline);
  let decision = findRoute(call, request, 0);
  if (decision === undefined && (call.route as Route).builtin) decision = unwrap(call, request);
  if (decision === UNDECIDED) return undefined;
  const route = call.inner ?? (call.route as Route);
  call.refusal =
    decision ??
    checkSubscribed(connection, route) ??
    (call.options && applyOptions(call, call.options, route)) ??
    (route.builtin ? undefined : permit(call, route, request)) ??
    countArguments(call, route, request);
  return call;
}

/** Refuses a request that has turned out too large. Its size grows with each header, so this is asked as it arrives. */
export function checkSize(call: Call, request: Request): ErrorReply | undefined {
  const { settings, hasLogins } = call.connection.service;
  const { size } = request;
  if (size > settings.maxHead && hasLogins && call.user === undefined) {
    const route = call.inner ?? (call.route as Route);
    if (route.builtin && !takesStreamPart(route, call.connection)) {
      return errorReply.tooLarge(`${route.name} before login`, `${settings.maxHead} bytes`, "--max-head");
    }
  }
  return size > settings.maxRequest
    ? errorReply.tooLarge("the request", `${settings.maxRequest} bytes`, "--max-request")
    : undefined;
}

function headPart(call: Call, request: Request, part: number, what: string): Decision {
  const { maxHead } = call.connection.service.settings;
  if (request.length(part) > maxHead) return errorReply.tooLarge(what, `${maxHead} bytes`, "--max-head");
  return part < request.arrived ? undefined : UNDECIDED;
}

function findRoute(call: Call, request: Request, part: number): Decision {
  const problem = headPart(call, request, part, "the command's name");
  if (problem !== undefined) return problem;
  call.route = call.connection.service.table.find(request.bytes, request.start(part), request.end(part));
  call.firstArgument = part + 1;
  if (call.route !== undefined) return undefined;
  const { fallback, dialect } = call.connection.service;
  const name = request.text(part);
  if (fallback === undefined || /^rpc\./i.test(name)) return dialect.unknownCommand(name);
  call.route = fallback;
  return undefined;
}

function checkSubscribed({ topics, protocol }: Connection, route: Route): ErrorReply | undefined {
  if (topics === undefined || topics.size === 0 || protocol === 3 || isAllowedWhileSubscribed(route)) return undefined;
  return errorReply.plain(
    `Can't execute '${route.name.toLowerCase()}': only (P)SUBSCRIBE / (P)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context`,
  );
}

function applyOptions(call: Call, { json, fresh }: CallOptions, route: Route): ErrorReply | undefined {
  const { service, loginSawState } = call.connection;
  if (json && !(route instanceof TypedRoute)) return errorReply.unknownCommand(route.name);
  if (json) call.json = "strict";
  if (fresh === undefined) return undefined;
  // The call would be a way round whatever these hooks have noted about its connection.
  if (service.app.connect || service.app.disconnect || loginSawState)
    return errorReply.plain("a call cannot have fresh state, since this app's hooks keep track of its connection");
  try {
    fresh.state = service.app.state?.();
    return undefined;
  } catch (error) {
    return service.hookFailed("state", error);
  }
}

/** Steps inside RPC.CALL, JSON and RPC.ITER, which may wrap a command in that order. */
function unwrap(call: Call, request: Request): Decision {
  let decision: Decision;
  if (call.route === RPC_CALL) decision = readTag(call, request) ?? findRoute(call, request, 3);
  if (decision === undefined && call.route === JSON_WRAPPER) {
    call.json = true;
    decision = countArguments(call, JSON_WRAPPER, request) ?? findRoute(call, request, call.firstArgument);
  }
  if (decision !== undefined) return decision;
  const route = call.route as Route;
  if (route === RPC_ITER) {
    decision = countArguments(call, RPC_ITER, request) ?? findRoute(call, request, call.firstArgument);
    if (decision !== undefined) return decision;
    if (!(call.route instanceof TypedRoute)) return errorReply.plain("RPC.ITER starts the app's typed commands only");
    call.inner = call.route;
    call.route = RPC_ITER;
  } else if (
    route === RPC_CALL ||
    route === JSON_WRAPPER ||
    (call.id >= 0 && route.inMulti !== "queue" && !route.name.startsWith("RPC."))
  ) {
    return errorReply.plain(`${route.name} cannot be wrapped like this`);
  }
  return undefined;
}

function readTag(call: Call, request: Request): Decision {
  const { connection } = call;
  if (request.count < 4) return errorReply.argumentCount(RPC_CALL.usage, request.count - 1);
  if (connection.protocol !== 3)
    return errorReply.plain("RPC.CALL is answered by a push frame, so it needs RESP3: send HELLO 3 first");
  if (connection.multi !== undefined) return errorReply.plain("RPC.CALL is not allowed inside MULTI");
  const idProblem = headPart(call, request, 1, "the call's id");
  if (idProblem !== undefined) return idProblem;
  const id = request.natural(1);
  if (id < 0) return errorReply.plain("a call's id is a decimal number of up to 15 digits");
  if (connection.order.findTagged(id) !== undefined) return errorReply.plain(`the call ${id} is still in flight`);
  call.id = id;
  connection.multiplexed = true;
  const problem = headPart(call, request, 2, "the call's options");
  if (problem !== undefined || request.length(2) === 0) return problem;
  const options = readOptions(request.bytes.subarray(request.start(2), request.end(2)));
  if (typeof options === "string") return errorReply.plain(`a call's options ${options}`);
  call.options = options;
  return undefined;
}

const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && Object.getPrototypeOf(value) === Object.prototype;

/** Gives the options, or what is wrong with them. Unknown keys are ignored, so that newer clients can add some. */
function readOptions(bytes: Buffer): CallOptions | string {
  let given: unknown;
  try {
    given = decode(bytes, { maxDepth: 4, maxValues: 1024 }) ?? {};
  } catch (error) {
    return `are not valid msgpack: ${(error as Error).message}`;
  }
  if (!isRecord(given)) return "must be a msgpack map, or empty";
  const { timeout, ordered, json, fresh, metadata, traceparent, tracestate } = given;
  if (timeout !== undefined && !(typeof timeout === "number" && timeout > 0)) return "need a timeout above 0";
  if (metadata !== undefined && !(isRecord(metadata) && Object.values(metadata).every((v) => typeof v === "string"))) {
    return "need metadata that maps strings to strings";
  }
  return {
    timeout: timeout === undefined ? undefined : Math.min(Math.ceil(timeout), LONGEST_DELAY),
    ordered: ordered === true,
    json: json === true,
    fresh: fresh === true ? { state: undefined } : undefined,
    metadata: metadata as CallOptions["metadata"],
    traceparent: typeof traceparent === "string" ? traceparent : undefined,
    tracestate: typeof tracestate === "string" ? tracestate : undefined,
  };
}

function countArguments(call: Call, route: Route, request: Request): ErrorReply | undefined {
  const given = request.count - call.firstArgument;
  const { maxArguments } = call.connection.service.settings;
  if (given > maxArguments)
    return errorReply.tooLarge("the number of arguments", String(maxArguments), "--max-arguments");
  return given < route.least || given > route.most
    ? call.connection.service.dialect.argumentCount(route, given)
    : undefined;
}

function permit(call: Call, route: Route, request: Request): ErrorReply | undefined {
  const { connection } = call;
  const { service } = connection;
  connection.hasCalled = true;
  // Our own client has been told to move, and what it sent before it knew is still run.
  if (service.draining && call.id < 0) return errorReply.unavailable("the server is shutting down");
  try {
    const name = route === service.fallback ? request.text(call.firstArgument - 1).toLowerCase() : route.name;
    const allowed = mayUse(connection, route, name, call.options?.fresh);
    if (typeof allowed === "boolean") return allowed ? undefined : denial(call, name);
    connection.waitFor(allowed, (known, error) => {
      if (known !== true)
        call.refusal = error === undefined ? denial(call, name) : service.hookFailed("authorize", error);
    });
    return undefined;
  } catch (error) {
    return service.hookFailed("authorize", error);
  }
}

function denial({ connection, user }: Call, name: string): ErrorReply {
  const { dialect, hasLogins } = connection.service;
  return user === undefined && hasLogins
    ? dialect.notLoggedIn
    : dialect.notAllowed(`run the '${name.toLowerCase()}' command`);
}

/** Whether the connection's user may call one of the app's commands. */
export function mayUse(
  connection: Connection,
  route: Route,
  name: string = route.name,
  fresh?: CallOptions["fresh"],
): boolean | Promise<boolean> {
  const { app } = connection.service;
  if (route.needsLogin && connection.user === undefined) return false;
  if (app.authorize === undefined) return true;
  const answer = app.authorize(connection.user, name, Object.assign(connection.hookContext(), fresh));
  return isThenable(answer) ? Promise.resolve(answer).then((known) => known === true) : answer === true;
}
