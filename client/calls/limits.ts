// The timeout and the signal of a call or a stream.

import { ChurnMap } from "../../protocol/collections/churn-map.js";

/** Each signal's calls, so that a signal which many calls share has one listener and not one each. */
const watched = new WeakMap<AbortSignal, ChurnMap<() => void, () => void>>();

/** Calls `listener` when the signal aborts. Gives a function that stops this. */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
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
