// A worker's messages to the primary, and the news that the primary is gone.

import cluster from "node:cluster";
import type { Socket } from "node:net";
import type { SocketHandle } from "../../server/connection/transport.js";
import type { ToPrimary } from "./messages.js";

/**
 * While a handle waits for the primary's acknowledgement, Node emits no `disconnect`, and never calls back for the messages behind
 * the handle. Only `process.connected` changes. So that flag is polled while messages are unsent.
 */
const POLL_MS = 100;

const unsent: Set<() => void> = new Set();
let isPolling = false;
let onLost: (() => void) | undefined;

function check(): void {
  if (process.connected) return;
  // Unless told that this was meant, node:cluster exits at once, in the middle of calls.
  if (cluster.worker) cluster.worker.exitedAfterDisconnect = true;
  for (const settle of unsent) settle();
  onLost?.();
  onLost = undefined;
}

function poll(): void {
  check();
  isPolling = unsent.size > 0;
  if (isPolling) setTimeout(poll, POLL_MS);
}

/** Resolves once the message has left this process, or cannot. */
export function report(message: ToPrimary, handle?: SocketHandle): Promise<void> {
  return new Promise((resolve) => {
    const settle = (): void => {
      unsent.delete(settle);
      resolve();
    };
    unsent.add(settle);
    if (!isPolling) setTimeout(poll, POLL_MS);
    isPolling = true;
    if (process.connected) process.send?.(message, handle as Socket | undefined, undefined, settle);
    else settle();
  });
}

export function onPrimaryLost(listener: () => void): void {
  onLost = listener;
  cluster.worker?.on("disconnect", check);
}
