// Tracing through diagnostics_channel. While nobody listens, tracing costs a call only one check.

import { type Channel, channel } from "node:diagnostics_channel";
import { traceOf } from "./calls/limits.js";
import type { OutgoingCall } from "./options.js";
import type { Address } from "./resp/address.js";

/** Published, in the caller's async context, when a call or a stream starts; and the same object again when it ends. */
export interface ClientCallEvent {
  /** The command's name, such as `account.whoami`. */
  readonly command: string;
  /** The W3C trace context that is sent with the call. It starts as the parent's, and a subscriber may set it at the start. */
  traceparent?: string;
  /** The vendors' part of that context. */
  tracestate?: string;
  /** The W3C baggage that is sent with the call. */
  baggage?: string;
  /** A subscriber may set this at the start, to add to the metadata that is sent with the call. */
  metadata?: Record<string, string>;
  /** At the end of a call that was sent: the server's name or socket path as the client was given it, and its port. */
  server?: { address: string; port?: number };
  /** At the end of a call that failed: its error's code. */
  code?: string;
}

const callStarted: Channel = channel("respack.client.call.start");
const callEnded: Channel = channel("respack.client.call.end");

export function startTrace({ command, parent }: OutgoingCall): ClientCallEvent | undefined {
  if (!callStarted.hasSubscribers) return undefined;
  const event = { command, ...traceOf(parent) };
  callStarted.publish(event);
  return event;
}

export function endTrace(
  event: ClientCallEvent | undefined,
  address: Address | undefined,
  failure?: { error: unknown },
): void {
  if (event === undefined) return;
  const target = address?.target;
  if (target) event.server = "path" in target ? { address: target.path } : { address: target.host, port: target.port };
  if (failure !== undefined) event.code = String((failure.error as { code?: unknown } | undefined)?.code ?? "ERR");
  callEnded.publish(event);
}
