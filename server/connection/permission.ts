// Whether a caller may use one of the app's commands: the login that it needs, and the app's `authorize` hook.

import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import type { Call, CallHost, Route } from "../call/call.js";
import type { RouteTable } from "../call/route-table.js";
import { settleWithin } from "../runtime/deadlines.js";
import { isThenable } from "../runtime/maybe-async.js";
import { MODEST_BYTES } from "../runtime/memory.js";

/** What checking a permission needs of a connection. */
export interface PermissionHost extends CallHost {
  readonly routes: RouteTable;
  /** Holds parsing up until `promise` settles or --timeout passes. `error` is undefined if all went well. */
  waitFor<T>(promise: PromiseLike<T>, then: (value: T | undefined, error: unknown) => void): void;
}

/** Gives the refusal of a call that may not run. If the hook answers later, the call gets its refusal then. */
export function permit(host: PermissionHost, call: Call, route: Route, request: Request): ErrorReply | undefined {
  const { runtime, session } = host;
  session.hasCalled = true;
  // A multiplexing client has been told to move, and what it sent before it knew is still run.
  if (runtime.draining && !call.multiplexed) return errorReply.unavailable("the server is shutting down");
  try {
    const name = route === host.routes.fallback ? request.text(call.firstArgument - 1).toLowerCase() : route.name;
    const allowed = mayUse(call, route, name);
    if (typeof allowed === "boolean") return allowed ? undefined : denial(call, name);
    const refusalFor = (known: boolean | undefined, error: unknown): ErrorReply | undefined =>
      known === true
        ? undefined
        : error === undefined
          ? denial(call, name)
          : runtime.toErrorReply(error, { hook: "authorize" });
    // The body of a large request is not stored until it is known to be allowed.
    const waitsAlone =
      !call.ordered && !route.keepsOrder && request.arrived === request.count && request.size <= MODEST_BYTES;
    if (waitsAlone)
      call.asyncState().permission = new Promise((resolve) =>
        settleWithin(runtime.settings.timeout, allowed, (known, error) => resolve(refusalFor(known, error))),
      );
    else host.waitFor(allowed, (known, error) => (call.refusal = refusalFor(known, error) ?? call.refusal));
    return undefined;
  } catch (error) {
    return runtime.toErrorReply(error, { hook: "authorize" });
  }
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
