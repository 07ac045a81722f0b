// Tracing through diagnostics_channel. It costs a call one check while nobody listens.

import { type Channel, channel } from "node:diagnostics_channel";
import type { ConnectionInfo, Metadata } from "./context.js";

/** Published when a call of one of the app's commands starts, and the same object again when it is answered. */
export interface ServerCallEvent {
  readonly command: string;
  readonly connection: ConnectionInfo;
  readonly metadata: Metadata | undefined;
  readonly traceparent: string | undefined;
  readonly tracestate: string | undefined;
  /** A subscriber may set this at the start, to run the call inside an async context of its own. */
  around?: <T>(run: () => T) => T;
  /** At the end of a call that failed: its error's code. */
  code?: string;
}

export const callStarted: Channel = channel("respack.server.call.start");
export const callEnded: Channel = channel("respack.server.call.end");
