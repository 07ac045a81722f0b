// MULTI, EXEC and DISCARD, and WATCH and UNWATCH for an app that has their hooks.

import type { Writer } from "../../protocol/bytes/writer.js";
import { ErrorReply, errorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import type { Call, CallHost, Route } from "../call/call.js";
import { type Encoded, parseSyntax, RouteInfo, type RouteTraits } from "../call/route.js";
import type { Connection } from "../connection/connection.js";
import { Multi } from "../connection/multi.js";
import type { AppSpec } from "../define/app.js";
import { rethrowPlainly } from "../runtime/errors.js";
import { Builtin, OK_REPLY } from "./builtin.js";

const TRAITS = { barrier: true, inMulti: "run", timeout: 0 } as const;

function unwatch({ runtime, session }: CallHost): Encoded {
  runtime.app.unwatch?.(session.hookContext(runtime));
  return OK_REPLY;
}

export const MULTI: Builtin = new Builtin("MULTI", "Starts a batch.", TRAITS, (call, _, { queue }) => {
  if (queue.multi !== undefined) throw errorReply.plain("MULTI calls can not be nested");
  queue.multi = new Multi(call.host);
  return OK_REPLY;
});

function exec(call: Call, _: Request, connection: Connection): Promise<Encoded> {
  const multi = connection.queue.closeMulti();
  if (multi === undefined) throw errorReply.plain("EXEC without MULTI");
  const reply = multi.run(call);
  return call.runtime.app.unwatch === undefined ? reply : reply.finally(() => unwatch(connection));
}

export const EXEC: Builtin = new Builtin("EXEC", "Runs the batch in order.", TRAITS, exec);

export const DISCARD: Builtin = new Builtin("DISCARD", "Drops the batch.", TRAITS, (_call, _, connection) => {
  const multi = connection.queue.closeMulti();
  if (multi === undefined) throw errorReply.plain("DISCARD without MULTI");
  multi.discard();
  return unwatch(connection);
});

/** Redis drops the batch when EXEC has arguments, so this EXEC counts its arguments itself. */
const REDIS_EXEC = new Builtin("EXEC [argument...]", EXEC.summary, TRAITS, (call, request, connection) => {
  if (request.count === call.firstArgument) return exec(call, request, connection);
  connection.queue.closeMulti()?.discard();
  unwatch(connection);
  throw new ErrorReply("EXECABORT", "Transaction discarded because of: wrong number of arguments for 'exec' command");
});

/** Unlike a built-in, it is guarded and counted as the app's own commands are. */
class WatchRoute extends RouteInfo implements Route {
  constructor(
    syntax: string,
    summary: string,
    traits: Partial<RouteTraits>,
    readonly execute: (call: Call, request: Request) => unknown,
  ) {
    super(parseSyntax(syntax), summary, traits);
  }

  write(writer: Writer): void {
    writer.append(OK_REPLY.bytes);
  }
}

function watch({ host, runtime, firstArgument }: Call, request: Request): Promise<unknown> {
  if ((host as Connection).queue.multi !== undefined) throw errorReply.plain("WATCH inside MULTI is not allowed");
  const keys = Array.from({ length: request.count - firstArgument }, (_, i) => request.copyOf(firstArgument + i));
  const run = async (): Promise<unknown> => runtime.app.watch?.(keys, host.session.hookContext(runtime));
  return run().catch(rethrowPlainly);
}

/** The commands of transactions that an app's definition adds to the built-ins, or puts in their place. */
export function transactionRoutes(app: AppSpec): Route[] {
  const needsLogin = app.auth === "required";
  const watching = [
    new WatchRoute("watch key [key...]", "Has EXEC fail if a key changes.", { needsLogin, inMulti: "run" }, watch),
    new WatchRoute("unwatch", "Forgets the watched keys.", { needsLogin }, ({ host }) => unwatch(host)),
  ];
  return [...(app.dialect === "redis" ? [REDIS_EXEC] : []), ...(app.watch ? watching : [])];
}
