// Tracing through diagnostics_channel. It costs a call one check while nobody listens.

import { type Channel, channel } from "node:diagnostics_channel";
import type { ConnectionInfo, Metadata } from "./context.js";

/** Published when a call of one of the app's commands starts or is refused, and the same object again when it is answered. */
export interface ServerCallEvent {
  /** The command's name as the app declares it. */
  readonly command: string;
  /** The connection that the call came on. */
  readonly connection: ConnectionInfo;
  /** What the caller sent along. */
  readonly metadata: Metadata | undefined;
  /** The caller's W3C trace context. */
  readonly traceparent: string | undefined;
  /** The vendors' part of that context. */
  readonly tracestate: string | undefined;
  /** The caller's W3C baggage. */
  readonly baggage?: string;
  /** The address and the port that the connection came to. A Unix socket has neither. */
  readonly server?: { readonly address: string; readonly port: number };
  /** A subscriber may set this at the start, to the `traceparent` of its span. The log and calls made with `parent` then use that. */
  span?: string;
  /** A subscriber may set this at the start, to run the call inside an async context of its own. */
  around?: <T>(run: () => T) => T;
  /** At the end of a call that failed: its error's code. */
  code?: string;
}

/** The event as our own tracer knows it. */
export interface TracedCall extends ServerCallEvent {
  /** Like `around`, for the hooks that decide whether the call may run, and for reporting a refusal. */
  aroundHooks?: <T>(run: () => T) => T;
}

/** Published before an app is compiled, with a list of plugins to which a subscriber may add. */
export const appLoading: Channel = channel("respack.server.load");
export const callStarted: Channel = channel("respack.server.call.start");
export const callEnded: Channel = channel("respack.server.call.end");
