// A span for each call, on the client and on the server, joined in one trace.

import { subscribe, unsubscribe } from "node:diagnostics_channel";
import {
  type Context,
  context,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  type Tracer,
  trace,
} from "@opentelemetry/api";
import type { ClientCallEvent } from "../client/tracing.js";
import { type TraceContext, traceIdOf } from "../protocol/rpc.js";
import type { ServerCallEvent, TracedCall } from "../server/define/tracing.js";

/** W3C's keys have their own places on the wire. The keys of any other propagator travel as metadata. */
function contextOf({ traceparent, tracestate, baggage }: TraceContext, metadata?: object): Context {
  return propagation.extract(ROOT_CONTEXT, { ...metadata, traceparent, tracestate, baggage });
}

/** The runtime knows a span by its `traceparent`, whichever propagator is in use. */
function traceparentOf(active: Context): string | undefined {
  const span = trace.getSpanContext(active);
  if (span === undefined || !trace.isSpanContextValid(span)) return undefined;
  return `00-${span.traceId}-${span.spanId}-${span.traceFlags.toString(16).padStart(2, "0")}`;
}

/** The active context, unless the call's `parent` belongs to another trace, as it does in an offload thread. */
function parentOf(event: ClientCallEvent): Context {
  const active = context.active();
  const traceId = traceIdOf(event);
  if (!traceId || traceId === trace.getSpanContext(active)?.traceId) return active;
  const extracted = contextOf(event);
  if (trace.getSpanContext(extracted) !== undefined) return extracted;
  const [, , spanId, flags] = String(event.traceparent).split("-");
  return trace.setSpanContext(extracted, { traceId, spanId, traceFlags: Number.parseInt(flags, 16), isRemote: true });
}

/** Gives a function that stops the tracing. */
export function traceCalls(tracer: Tracer): () => void {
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
      "rpc.status_code": code ?? "OK",
      // The name in earlier conventions, which dashboards may use.
      "rpc.response.status_code": code ?? "OK",
      "server.address": server?.address,
      "server.port": server?.port,
    });
    // Only the code: an error's message may quote an argument.
    if (code !== undefined) span?.setAttribute("error.type", code).setStatus({ code: SpanStatusCode.ERROR });
    span?.end();
  };
  const startClient = (event: ClientCallEvent): void => {
    const carrier: Record<string, string> = {};
    propagation.inject(begin(event, SpanKind.CLIENT, parentOf(event)), carrier);
    const { traceparent, tracestate, baggage, ...others } = carrier;
    // Without an SDK there is no span, and what the parent brought is passed on as it is.
    if (traceparent !== undefined) Object.assign(event, { traceparent, tracestate });
    event.baggage = baggage ?? event.baggage;
    if (Object.keys(others).length > 0) event.metadata = { ...event.metadata, ...others };
  };
  const startServer = (event: TracedCall): void => {
    const parent = contextOf(event, event.metadata);
    const active = begin(event, SpanKind.SERVER, parent, { "client.address": event.connection.address });
    const inner = event.around;
    event.span = traceparentOf(active);
    const around: typeof event.around = (run) => context.with(active, inner ? () => inner(run) : run);
    const aroundHooks: typeof event.aroundHooks = (run) => context.with(active, run);
    event.around = around;
    event.aroundHooks = aroundHooks;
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
