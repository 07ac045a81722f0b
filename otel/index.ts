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
import { type TraceContext, traceIdOf } from "../protocol/rpc.js";
import type { ServerCallEvent } from "../server/define/tracing.js";

function contextOf({ traceparent, tracestate, baggage }: TraceContext): Context {
  return propagation.extract(ROOT_CONTEXT, { traceparent, tracestate, baggage });
}

function carrierOf(active: Context): TraceContext {
  const carrier = {};
  propagation.inject(active, carrier);
  return carrier;
}

/** The active context, unless the call's `parent` belongs to another trace, as it does in an offload thread. */
function parentOf(event: ClientCallEvent): Context {
  const active = context.active();
  const traceId = traceIdOf(event);
  return !traceId || traceId === trace.getSpanContext(active)?.traceId ? active : contextOf(event);
}

/**
 * Traces every call that this process makes or serves, with OpenTelemetry's global provider unless one is given.
 * Call it once in each process: on a server, in a module that `--import` names. Gives a function that stops the tracing.
 */
export function instrument(options: { tracerProvider?: TracerProvider } = {}): () => void {
  const tracer = (options.tracerProvider ?? trace).getTracer("respack");
  const spans = new WeakMap<object, Span>();

  const begin = (event: { command: string }, kind: SpanKind, parent: Context, more = {}): Context => {
    const attributes = { "rpc.system": "respack", "rpc.system.name": "respack", "rpc.method": event.command, ...more };
    const span = tracer.startSpan(event.command, { kind, attributes }, parent);
    spans.set(event, span);
    return trace.setSpan(parent, span);
  };
  const end = (event: ClientCallEvent | ServerCallEvent): void => {
    const span = spans.get(event);
    const { code, server } = event;
    span?.setAttributes({
      "rpc.response.status_code": code ?? "OK",
      "server.address": server?.address,
      "server.port": server?.port,
    });
    // Only the code: an error's message may quote an argument.
    if (code !== undefined) span?.setAttribute("error.type", code).setStatus({ code: SpanStatusCode.ERROR });
    span?.end();
  };
  const startClient = (event: ClientCallEvent): void => {
    const { traceparent, tracestate, baggage } = carrierOf(begin(event, SpanKind.CLIENT, parentOf(event)));
    // Without an SDK there is no span, and what the parent brought is passed on as it is.
    if (traceparent !== undefined) Object.assign(event, { traceparent, tracestate });
    event.baggage = baggage ?? event.baggage;
  };
  const startServer = (event: ServerCallEvent): void => {
    const active = begin(event, SpanKind.SERVER, contextOf(event), { "client.address": event.connection.address });
    const inner = event.around;
    event.span = carrierOf(active).traceparent;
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
