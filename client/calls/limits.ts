// What ends a call or a stream early: its timeout, its signal, and its parent.

import { type ChildCall, SERVED_CALL, type ServedCall } from "../../protocol/parent.js";
import type { TraceContext } from "../../protocol/rpc.js";
import { timerDelay } from "../../protocol/timer.js";
import type { CallOptions, Parent } from "../options.js";
import { onAbort } from "./signals.js";

/** A call or a stream that can be given up. */
export interface Limited {
  /** `limit` sets this, and the owner clears the limits at its end. */
  limits: { clear(): void } | undefined;
  expire(timeout: number): void;
  cancel(reason: unknown): void;
}

const servedCallOf = (parent: Parent | undefined): ServedCall | undefined =>
  (parent as { [SERVED_CALL]?: ServedCall } | undefined)?.[SERVED_CALL];

/** The trace of a handler's call, or the one in the headers that a web server has given as a parent's metadata. */
export function traceOf(parent: Parent | undefined): TraceContext | undefined {
  const served = servedCallOf(parent);
  if (served !== undefined || parent === undefined) return served?.traceContext;
  const [traceparent, tracestate, baggage] = ["traceparent", "tracestate", "baggage"].map((key) =>
    metadataIn(parent, key),
  );
  return traceparent === undefined ? undefined : { traceparent, tracestate, baggage };
}

/** One value of a parent's metadata, which may be Node's headers, or the `Headers` of a fetch request. */
export function metadataIn({ metadata }: Parent, key: string): string | undefined {
  const given = metadata as Record<string, unknown> | undefined;
  const value = typeof given?.get === "function" ? given.get(key) : given?.[key];
  return typeof value === "string" ? value : Array.isArray(value) ? value.join(", ") : undefined;
}

class Limits implements ChildCall {
  private timer: NodeJS.Timeout | undefined = undefined;
  private unwatch: (() => void)[] | undefined = undefined;

  constructor(
    private readonly target: Limited,
    private readonly timeout: number,
    private readonly served: ServedCall | undefined,
  ) {}

  startTimer(): void {
    this.timer = setTimeout(() => this.target.expire(this.timeout), this.timeout);
  }

  watch(signal: AbortSignal): void {
    this.unwatch = [...(this.unwatch ?? []), onAbort(signal, () => this.target.cancel(signal.reason))];
  }

  parentAborted(code: string): void {
    if (code === "DEADLINE_EXCEEDED") this.target.expire(this.timeout);
    else this.target.cancel(new Error("the parent call was cancelled"));
  }

  clear(): void {
    clearTimeout(this.timer);
    this.served?.removeChild(this);
    for (const unwatch of this.unwatch ?? []) unwatch();
  }
}

/**
 * Gives `target` up when `own` milliseconds have passed (0 means never), or the signal or the parent says so.
 * Gives how many milliseconds it has in all, or 0 for any number.
 */
export function limit(target: Limited, own: number, { signal, parent }: CallOptions): number {
  if (own === 0 && signal === undefined && parent === undefined) return 0;
  const served = servedCallOf(parent);
  const left = parent?.deadline === undefined ? undefined : timerDelay(parent.deadline - Date.now());
  const isOwn = left === undefined || (own > 0 && own < left);
  const timeout = isOwn ? own : Math.max(Math.ceil(left), 0);
  if (!isOwn && timeout === 0) {
    target.expire(0);
    return 0;
  }
  const limits = new Limits(target, timeout, served);
  const parentSignal = parent && signalOf(parent, served);
  const aborted = signal?.aborted ? signal : parentSignal?.aborted ? parentSignal : undefined;
  target.limits = limits;
  if (aborted) target.cancel(aborted.reason);
  else {
    // The server has a timer for its own call's deadline, and tells the children.
    if (timeout > 0 && (isOwn || parent?.deadline !== served?.epochDeadline)) limits.startTimer();
    if (signal) limits.watch(signal);
    if (parentSignal) limits.watch(parentSignal);
    served?.addChild(limits);
  }
  return timeout;
}

/** A context's own signal is made only when it is read, and says no more than its call. A signal that was put there counts. */
function signalOf(parent: Parent, served: ServedCall | undefined): AbortSignal | undefined {
  return served === undefined ? parent.signal : Object.getOwnPropertyDescriptor(parent, "signal")?.value;
}
