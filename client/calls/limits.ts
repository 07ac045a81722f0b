// The timeout and the signal of a call or a stream.

import { onAbort } from "./signals.js";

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
