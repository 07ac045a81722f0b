// Tracing through diagnostics_channel. While nobody listens, tracing costs a call only one check.

import { type Channel, channel } from "node:diagnostics_channel";

/** Published, in the caller's async context, when a call or a stream starts; and the same object again when it ends. */
export interface ClientCallEvent {
  /** The command's name, such as `account.whoami`. */
  readonly command: string;
  /** A subscriber may set this W3C trace context at the start, and it is sent with the call. */
  traceparent?: string;
  /** The vendors' part of that context. */
  tracestate?: string;
  /** At the end of a call that failed: its error's code. */
  code?: string;
}

const callStarted: Channel = channel("respack.client.call.start");
const callEnded: Channel = channel("respack.client.call.end");

export function startTrace(command: string): ClientCallEvent | undefined {
  if (!callStarted.hasSubscribers) return undefined;
  const event = { command };
  callStarted.publish(event);
  return event;
}

export function endTrace(event: ClientCallEvent | undefined, failure?: { error: unknown }): void {
  if (event === undefined) return;
  if (failure !== undefined) event.code = String((failure.error as { code?: unknown } | undefined)?.code ?? "ERR");
  callEnded.publish(event);
}
