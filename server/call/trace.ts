// Tells the subscribers of the tracing channels of a call's start and its end.

import type { Request } from "../../protocol/resp/request.js";
import { callEnded, callStarted, type TracedCall } from "../define/tracing.js";
import { currentScope } from "../runtime/scope.js";
import type { Call, Route } from "./call.js";

function traceOf(call: Call, route: Route): TracedCall {
  const state = call.asyncState();
  if (state.trace !== undefined) return state.trace;
  const { caller, host } = call;
  const { traceparent, tracestate, baggage } = caller.trace ?? {};
  state.trace = {
    command: route.name,
    connection: host.session.info,
    server: host.transport.local,
    metadata: caller.metadata,
    traceparent,
    tracestate,
    baggage,
  };
  callStarted.publish(state.trace);
  return state.trace;
}

/** Starts the trace before the call does, so that `identify` and `authorize` run in its span. */
export function traceHooks(call: Call, route: Route): void {
  call.scope = traceOf(call, route).aroundHooks?.(currentScope);
}

export function executeTraced(call: Call, route: Route, request: Request): unknown {
  const { around } = traceOf(call, route);
  if (around === undefined) return route.execute(call, request);
  const execute = (): unknown => {
    call.scope = currentScope();
    return route.execute(call, request);
  };
  return call.inScope(() => around(execute));
}

/** The trace that began with the hooks of RPC.ITER is that of the stream. */
export function handTraceOn(iter: Call, stream: Call): void {
  if (iter.async?.trace === undefined) return;
  stream.asyncState().trace = iter.async.trace;
  stream.scope = iter.scope;
  iter.async.trace = undefined;
}

/** `refused` is the command of a call that may have ended without starting. Such a call's trace starts now. */
export function endTrace(call: Call, code: string | undefined, refused?: Route): void {
  const trace = refused !== undefined && callStarted.hasSubscribers ? traceOf(call, refused) : call.async?.trace;
  if (trace === undefined) return;
  trace.code = code;
  callEnded.publish(trace);
}
