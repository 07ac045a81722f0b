// respack/otel: OpenTelemetry, as a plugin for an app, and as a function for any process.

import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { type TracerProvider, trace } from "@opentelemetry/api";
import { errorFields } from "../protocol/error-fields.js";
import type { Logger } from "../server/define/log.js";
import { type Plugin, plugin } from "../server/define/plugin.js";
import { within } from "../workers/within.js";
import { traceCalls } from "./spans.js";

const NAME = "otel";
/** A collector that is away must not hold a reload up. */
const FLUSH_MS = 2000;

/** An SDK's provider. The global provider is a proxy for one. */
type Provider = TracerProvider & { getDelegate?(): Provider; forceFlush?(): Promise<void> };

/** The providers that trace calls, so that a call gets one span however many ask for it. The global provider is `undefined` here. */
const inUse = new Map<Provider | undefined, { users: number; stop(): void }>();

function use(provider: Provider | undefined): () => void {
  const tracing = inUse.get(provider) ?? { users: 0, stop: traceCalls((provider ?? trace).getTracer("respack")) };
  let isStopped = false;
  inUse.set(provider, tracing);
  tracing.users++;
  return () => {
    if (isStopped) return;
    isStopped = true;
    if (--tracing.users > 0) return;
    tracing.stop();
    inUse.delete(provider);
  };
}

async function flush(log: Logger): Promise<void> {
  const providers: Provider[] = [...inUse.keys()].map((provider) => provider ?? trace.getTracerProvider());
  const flushed = Promise.all(providers.map(async (each) => (each.getDelegate?.() ?? each).forceFlush?.())).catch(
    (error: unknown) => log.warn({ error: errorFields(error) }, "The last spans could not be exported."),
  );
  if (!(await within(FLUSH_MS, flushed))) log.warn(`The last spans were not exported within ${FLUSH_MS} ms.`);
}

/**
 * A plugin that traces the calls that a worker serves and makes, with OpenTelemetry's global provider unless one is given.
 * It exports the last spans when the worker stops.
 */
export function otel(options: { tracerProvider?: TracerProvider } = {}): Plugin<unknown, [], unknown> {
  const stops: (() => void)[] = [];
  return plugin({
    name: NAME,
    onError: (_, { errorId }) => void trace.getActiveSpan()?.setAttribute("respack.error_id", errorId),
    hooks: {
      startup: () => void stops.push(use(options.tracerProvider)),
      shutdown: ({ log }) => flush(log).finally(stops.pop()),
    },
  });
}

/**
 * Traces every call that this process makes or serves, with OpenTelemetry's global provider unless one is given.
 * Call it once in each process: on a server, in a module that `--import` names. Gives a function that stops the tracing.
 */
export function instrument(options: { tracerProvider?: TracerProvider } = {}): () => void {
  const stop = use(options.tracerProvider);
  const addPlugin = (event: unknown): void => {
    const { plugins } = event as { plugins: Plugin[] };
    if (!plugins.some((each) => each?.["~plugin"]?.name === NAME))
      plugins.unshift(plugin({ name: NAME, hooks: { shutdown: ({ log }) => flush(log) } }));
  };
  subscribe("respack.server.load", addPlugin);
  return () => {
    unsubscribe("respack.server.load", addPlugin);
    stop();
  };
}
