// Every deadline of a worker, in one heap with one timer. Nearly all are cleared in time, and then cost no timer at all.

import { performance } from "node:perf_hooks";
import { errorReply } from "../../protocol/errors.js";
import { timerDelay } from "../../protocol/timer.js";
import { detached } from "./scope.js";

/** Something that can have a deadline. Only `Deadlines` writes these fields. */
export interface Timed {
  /** When it is due, by `performance.now()`. */
  due: number;
  /** Its index in the heap, or -1 while it has no deadline. */
  place: number;
  onDue: ((timed: never) => void) | undefined;
}

export class Deadlines {
  /** A binary heap with the earliest deadline first. Past `size` it is undefined, so that the array never shrinks. */
  private readonly heap: (Timed | undefined)[] = [];
  private size = 0;
  private timer: NodeJS.Timeout | undefined = undefined;
  private timerDue: number = Number.POSITIVE_INFINITY;
  private readonly onTimer: () => void = detached(() => this.fire());

  /** Calls `onDue` at the time `due`, in place of any earlier arrangement for `timed`. */
  set<T extends Timed>(timed: T, due: number, onDue: (timed: T) => void): void {
    timed.due = due;
    timed.onDue = onDue;
    this.place(timed, timed.place < 0 ? this.size++ : timed.place);
    if (due < this.timerDue) this.setTimer(due);
  }

  /** The timer is left as it is. If nothing is due when it fires, it is set for the next deadline. */
  clear(timed: Timed): void {
    const { place } = timed;
    if (place < 0) return;
    timed.place = -1;
    const last = this.heap[--this.size] as Timed;
    this.heap[this.size] = undefined;
    if (last !== timed) this.place(last, place);
  }

  /** Puts `timed` into the gap at `start`, and moves it up or down to where it belongs. */
  private place(timed: Timed, start: number): void {
    const heap = this.heap as Timed[];
    let at = start;
    for (let parent = (at - 1) >> 1; at > 0 && heap[parent].due > timed.due; parent = (at - 1) >> 1) {
      heap[at] = heap[parent];
      heap[at].place = at;
      at = parent;
    }
    for (let child = at * 2 + 1; child < this.size; child = at * 2 + 1) {
      if (child + 1 < this.size && heap[child + 1].due < heap[child].due) child++;
      if (heap[child].due >= timed.due) break;
      heap[at] = heap[child];
      heap[at].place = at;
      at = child;
    }
    heap[at] = timed;
    timed.place = at;
  }

  private setTimer(due: number): void {
    clearTimeout(this.timer);
    this.timerDue = due;
    this.timer = setTimeout(this.onTimer, timerDelay(Math.max(1, Math.ceil(due - performance.now())))).unref();
  }

  private fire(): void {
    const now = performance.now();
    for (let first = this.heap[0]; first !== undefined && first.due <= now; first = this.heap[0]) {
      this.clear(first);
      first.onDue?.(first as never);
    }
    this.timerDue = Number.POSITIVE_INFINITY;
    if (this.heap[0] !== undefined) this.setTimer(this.heap[0].due);
  }
}

/** Calls `then` once: when a hook's promise settles, or when `timeout` passes. `error` is undefined if all went well. */
export function settleWithin<T>(
  timeout: number,
  promise: PromiseLike<T>,
  then: (value: T | undefined, error: unknown) => void,
): void {
  let settled = false;
  const end = (value: T | undefined, error: unknown): void => {
    if (settled) return;
    settled = true;
    clearTimeout(timer);
    then(value, error);
  };
  const timer =
    timeout === 0
      ? undefined
      : setTimeout(() => end(undefined, errorReply.deadline(timeout)), timerDelay(timeout)).unref();
  promise.then(
    (value) => end(value, undefined),
    (error: unknown) => end(undefined, error ?? null),
  );
}
