// Watching abort signals without leaving anything on them.

import { ChurnMap } from "../../protocol/collections/churn-map.js";

interface Watch {
  listeners: ChurnMap<() => void, () => void>;
  tellAll(): void;
}

/** A signal that many calls share gets only one event listener, which calls all of ours. */
const watches = new WeakMap<AbortSignal, Watch>();

function watchOf(signal: AbortSignal): Watch {
  const known = watches.get(signal);
  if (known !== undefined) return known;
  const listeners: Watch["listeners"] = new ChurnMap();
  const tellAll = (): void => {
    for (const each of listeners.toArray()) each();
  };
  watches.set(signal, { listeners, tellAll });
  return { listeners, tellAll };
}

/** Calls `listener` when the signal aborts. Gives a function that removes the listener. */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
  const { listeners, tellAll } = watchOf(signal);
  if (listeners.size === 0) signal.addEventListener("abort", tellAll, { once: true });
  listeners.set(listener, listener);
  return () => {
    // Node keeps a signal of `AbortSignal.any` or `AbortSignal.timeout` alive for as long as it has a listener.
    if (listeners.delete(listener) && listeners.size === 0) signal.removeEventListener("abort", tellAll);
  };
}

/** Keeps a combined signal's controller alive for as long as the signal is. */
const controllers = new WeakMap<AbortSignal, AbortController>();
const unwatchWhenCollected = new FinalizationRegistry<() => void>((unwatch) => unwatch());

/** This is a function of its own so that the listener holds on to nothing but its arguments. */
function forward(source: AbortSignal, target: WeakRef<AbortController>): () => void {
  return onAbort(source, () => target.deref()?.abort(source.reason));
}

/** Like `AbortSignal.any`, which on Node 20 leaves something on a long-lived signal for each signal that is made from it. */
export function eitherSignal(first: AbortSignal, second: AbortSignal): AbortSignal {
  if (first === second || first.aborted) return first;
  if (second.aborted) return second;
  const controller = new AbortController();
  const target = new WeakRef(controller);
  controllers.set(controller.signal, controller);
  for (const source of [first, second]) unwatchWhenCollected.register(controller, forward(source, target));
  return controller.signal;
}
