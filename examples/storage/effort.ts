// Counts the work of one read or transaction, and ends it well before the worker would be replaced as stuck.

import { RpcError } from "respack";

/** In seconds. A write holds up every worker, and has its commit still to come. */
const LONGEST = { read: 20, write: 10 };
/** The clock is read once in this many steps, so an ordinary command never reads it. */
const BETWEEN_CHECKS = 4096;

/** Unlike another `RpcError`, it may come half-way through a write, which must then be rolled back. */
export class TookTooLong extends RpcError {
  constructor(seconds: number) {
    super("ERR", `it was given up after ${seconds} seconds: ask for less at a time`);
  }
}

export class Effort {
  steps = 0;
  private seconds = LONGEST.read;
  private nextCheck = BETWEEN_CHECKS;
  private deadline: number | undefined = undefined;

  reset(kind: keyof typeof LONGEST): void {
    this.seconds = LONGEST[kind];
    this.steps = 0;
    this.nextCheck = BETWEEN_CHECKS;
    this.deadline = undefined;
  }

  spend(steps: number): void {
    this.steps += steps;
    if (this.steps < this.nextCheck) return;
    const now = performance.now();
    this.deadline ??= now + this.seconds * 1000;
    if (now > this.deadline) throw new TookTooLong(this.seconds);
    this.nextCheck = this.steps + BETWEEN_CHECKS;
  }
}
