// The timeout and the signal of a call or a stream.

import { ChurnMap } from "../../protocol/collections/churn-map.js";

/** A call or a stream that can be given up. */
export interface Limited {
  /** Clears the timeout and stops watching the signal. `limit` sets this function, and the owner calls it at its end. */
  clearLimits: (() => void) | undefined;
  expire(timeout: number): void;
  cancel(reason: unknown): void;
}

/** Expires `target` after `timeout` milliseconds (0 means never), and cancels it when `signal` aborts. */
export function limit(target: Limited, timeout: number | undefined, signal: AbortSignal | undefined): void {
  if (signal?.aborted) target.cancel(signal.reason);
  else if (timeout || signal) {
    const timer = timeout ? setTimeout(() => target.expire(timeout), timeout) : undefined;
    const unwatch = signal && onAbort(signal, () => target.cancel(signal.reason));
    target.clearLimits = () => {
      clearTimeout(timer);
      unwatch?.();
    };
  }
}

/** Our listeners for each signal. A signal that many calls share gets only one event listener, which calls them all. */
const watched = new WeakMap<AbortSignal, ChurnMap<() => void, () => void>>();

/** Calls `listener` when the signal aborts. Gives a function that removes the listener. */
function onAbort(signal: AbortSignal, listener: () => void): () => void {
  const listeners = watched.get(signal) ?? new ChurnMap();
  if (!watched.has(signal)) {
    watched.set(signal, listeners);
    const tellAll = (): void => {
      for (const each of listeners.toArray()) each();
    };
    signal.addEventListener("abort", tellAll, { once: true });
  }
  listeners.set(listener, listener);
  return () => void listeners.delete(listener);
}
