// Whose a call is, and whether it may run: the app's `identify` hook, the user that a command needs, and the `authorize` hook.

import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import { andThen, isThenable } from "../../protocol/maybe-async.js";
import { isFailedDependency, SERVED_CALL } from "../../protocol/parent.js";
import type { Request } from "../../protocol/resp/request.js";
import type { Call, CallHost, Route } from "../call/call.js";
import { NO_METADATA } from "../call/caller.js";
import { noteLateFailure, occasionOf, replyToFailure } from "../call/failure.js";
import type { RouteTable } from "../call/route-table.js";
import { traceHooks } from "../call/trace.js";
import { callStarted } from "../define/tracing.js";
import { settleWithin } from "../runtime/deadlines.js";
import { withoutSecrets } from "../runtime/errors.js";
import { currentScope } from "../runtime/scope.js";

/** What checking a permission needs of a connection. */
export interface PermissionHost extends CallHost {
  readonly routes: RouteTable;
  readonly queue: { readonly multi: object | undefined };
  /** Whether the connection will be closed once its calls are answered. */
  readonly isDraining: boolean;
  /** Holds parsing up until `promise` settles or `timeout` passes, which is --timeout by default. `error` is undefined if all went well. */
  waitFor<T>(promise: PromiseLike<T>, then: (value: T | undefined, error: unknown) => void, timeout?: number): void;
}

/** Gives the refusal of a call that may not run. If a hook answers later, the call gets its refusal then. */
export function permit(host: PermissionHost, call: Call, route: Route, request: Request): ErrorReply | undefined {
  const { runtime, session } = host;
  session.hasCalled = true;
  // A multiplexing client has been told to move, and what it sent before it knew is still run.
  if (host.isDraining && !call.multiplexed)
    return errorReply.unavailable("worker-stopping", "the server is shutting down");
  const name = route === host.routes.fallback ? request.text(call.firstArgument - 1).toLowerCase() : route.name;
  const hasHooks = runtime.app.identify !== undefined || runtime.app.authorize !== undefined;
  // Inside MULTI the call only joins the queue, and its span is that of its run by EXEC.
  if (hasHooks && callStarted.hasSubscribers && host.queue.multi === undefined) traceHooks(call, route);
  const refusal = call.scope === undefined ? decideOn(call, route, name) : decideInScope(call, route, name);
  if (!(refusal instanceof Promise)) return refusal;
  const limit = hookTimeoutOf(call);
  const decide = (known: ErrorReply | undefined, timeout: unknown): void => {
    call.refusal = known ?? (timeout === undefined ? call.refusal : errorReply.deadline(limit));
  };
  if (parsingMayGoOn(call, route)) {
    const state = call.asyncState();
    state.permission = new Promise((resolve) =>
      settleWithin(limit, refusal, (known, timeout) => {
        state.permission = undefined;
        resolve(decide(known, timeout));
      }),
    );
  } else host.waitFor<Decision>(refusal, decide, limit);
  return undefined;
}

function decideOn(call: Call, route: Route, name: string): Decision | Promise<Decision> {
  return call.runtime.app.identify === undefined
    ? authorize(call, route, name)
    : andThen(identify(call), (failure) => failure ?? authorize(call, route, name));
}

/** What a hook has entered into an AsyncLocalStorage stays with the call, as it does without a tracer. */
function decideInScope(call: Call, route: Route, name: string): Decision | Promise<Decision> {
  return call.inScope(() => {
    const decision = decideOn(call, route, name);
    call.scope = currentScope();
    return decision;
  });
}

/** The hooks get no longer than the caller allows the whole call. */
function hookTimeoutOf({ caller, runtime }: Call): number {
  const { timeout } = runtime.settings;
  return caller.timeout > 0 && (timeout === 0 || caller.timeout < timeout) ? caller.timeout : timeout;
}

/** Whether later requests may be read while this call's hooks run. If not, their hooks must see what this call has done. */
function parsingMayGoOn(call: Call, route: Route): boolean {
  return !route.keepsOrder && (!call.ordered || (route.concurrent && call.runtime.app.identify !== undefined));
}

type Decision = ErrorReply | undefined;

/** Gives the call the user that the `identify` hook names. It never throws or rejects, but gives the refusal. */
export function identify(call: Call): Decision | Promise<Decision> {
  const { runtime, host, caller } = call;
  const metadata = caller.metadata ?? NO_METADATA;
  const become = (user: unknown): undefined => {
    call.caller = { ...caller, user: user || undefined };
  };
  const failed = (error: unknown): ErrorReply => {
    // A shorter value is no token, and taking it out would garble the error.
    const secrets = Object.values(metadata).filter((value) => value.length >= 4);
    const fit = isFailedDependency(error) ? error : withoutSecrets(error, secrets, "[metadata]");
    const abortedBy = call.async?.abortedBy;
    if (abortedBy !== undefined) noteLateFailure(call, fit, "identify");
    return abortedBy ?? replyToFailure(call, fit, "identify");
  };
  const ctx = {
    ...host.session.hookContext(runtime, caller),
    metadata,
    deadline: call.epochDeadline,
    [SERVED_CALL]: call,
  };
  try {
    const user = runtime.app.identify?.(metadata, ctx);
    return isThenable(user) ? Promise.resolve(user).then(become, failed) : become(user);
  } catch (error) {
    return failed(error);
  }
}

/** It never throws or rejects, but gives the refusal. */
function authorize(call: Call, route: Route, name: string): Decision | Promise<Decision> {
  try {
    const allowed = mayUse(call, route, name);
    if (typeof allowed === "boolean") return allowed ? undefined : denial(call, name);
    return allowed.then(
      (known) => (known ? undefined : denial(call, name)),
      (error: unknown) => authorizeFailed(call, error),
    );
  } catch (error) {
    return authorizeFailed(call, error);
  }
}

export function authorizeFailed(call: Call, error: unknown): ErrorReply {
  const command = (call.inner ?? call.route)?.name;
  return call.runtime.toErrorReply(error, { command, hook: "authorize" }, occasionOf(call));
}

/** Whether the call's caller may use `route`, which the `authorize` hook knows as `name`. */
export function mayUse({ runtime, host, caller }: Call, route: Route, name: string): boolean | Promise<boolean> {
  const { app } = runtime;
  if (route.needsLogin && caller.user === undefined) return false;
  if (app.authorize === undefined) return true;
  const answer = app.authorize(caller.user, name, host.session.hookContext(runtime, caller));
  return isThenable(answer) ? Promise.resolve(answer).then((known) => known === true) : answer === true;
}

function denial({ runtime, caller }: Call, name: string): ErrorReply {
  const { dialect, hasLogins } = runtime;
  return caller.user === undefined && hasLogins
    ? dialect.notLoggedIn
    : dialect.notAllowed(`run the '${name.toLowerCase()}' command`);
}
