// Counts the work of one read or transaction, and ends it well before the worker would be replaced as stuck.

import { RpcError } from "respack";

const LONGEST_SECONDS = 10;
/** The clock is read once in this many steps, so an ordinary command never reads it. */
const BETWEEN_CHECKS = 4096;

/** Unlike another `RpcError`, it may come half-way through a write, which must then be rolled back. */
export class TookTooLong extends RpcError {
  constructor() {
    super("ERR", `it was given up after ${LONGEST_SECONDS} seconds: ask for less at a time`);
  }
}

export class Effort {
  steps = 0;
  private nextCheck = BETWEEN_CHECKS;
  private deadline: number | undefined = undefined;

  reset(): void {
    this.steps = 0;
    this.nextCheck = BETWEEN_CHECKS;
    this.deadline = undefined;
  }

  spend(steps: number): void {
    this.steps += steps;
    if (this.steps < this.nextCheck) return;
    const now = performance.now();
    this.deadline ??= now + LONGEST_SECONDS * 1000;
    if (now > this.deadline) throw new TookTooLong();
    this.nextCheck = this.steps + BETWEEN_CHECKS;
  }
}
