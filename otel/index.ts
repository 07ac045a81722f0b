// respack/otel: a span for each call, on the client and on the server, joined in one trace.

import { subscribe, unsubscribe } from "node:diagnostics_channel";
import {
  type Context,
  context,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  type TracerProvider,
  trace,
} from "@opentelemetry/api";
import type { ClientCallEvent } from "../client/tracing.js";
import type { ServerCallEvent } from "../server/define/tracing.js";

/**
 * Traces every call that this process makes or serves, with OpenTelemetry's global provider unless one is given.
 * Call it once in each process: on a server, in the app's `startup`. Gives a function that stops the tracing.
 */
export function instrument(options: { tracerProvider?: TracerProvider } = {}): () => void {
  const tracer = (options.tracerProvider ?? trace).getTracer("respack");
  const spans = new WeakMap<object, Span>();

  const begin = (event: { command: string }, kind: SpanKind, parent: Context, more = {}): Context => {
    const attributes = { "rpc.system": "respack", "rpc.method": event.command, ...more };
    const span = tracer.startSpan(event.command, { kind, attributes }, parent);
    spans.set(event, span);
    return trace.setSpan(parent, span);
  };
  const end = (event: { code?: string }): void => {
    const span = spans.get(event);
    // Only the code: an error's message may quote an argument.
    if (event.code !== undefined)
      span?.setAttribute("error.type", event.code).setStatus({ code: SpanStatusCode.ERROR });
    span?.end();
  };
  const startClient = (event: ClientCallEvent): void => {
    const carrier: Record<string, string> = {};
    propagation.inject(begin(event, SpanKind.CLIENT, context.active()), carrier);
    event.traceparent = carrier.traceparent;
    event.tracestate = carrier.tracestate;
  };
  const startServer = (event: ServerCallEvent): void => {
    const parent = propagation.extract(ROOT_CONTEXT, { traceparent: event.traceparent, tracestate: event.tracestate });
    const active = begin(event, SpanKind.SERVER, parent, { "client.address": event.connection.address });
    const inner = event.around;
    event.around = (run) => context.with(active, inner ? () => inner(run) : run);
  };

  const listeners = Object.entries({
    "respack.client.call.start": startClient,
    "respack.client.call.end": end,
    "respack.server.call.start": startServer,
    "respack.server.call.end": end,
  }) as [string, (event: unknown) => void][];
  for (const [name, listener] of listeners) subscribe(name, listener);
  return () => {
    for (const [name, listener] of listeners) unsubscribe(name, listener);
  };
}
