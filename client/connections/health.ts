// How one connection has been doing lately, for choosing among connections.

import type { FailureRecord } from "./outliers.js";

/** After an OVERLOADED, a connection is passed over for this long. The time doubles while the refusals go on. */
const FIRST_PAUSE_MS = 50;
const LONGEST_PAUSE_MS = 2000;
/** Old latencies fade over this time, so that a server which was slow is tried again. */
const FADE_MS = 5000;

export class Health {
  /** Set when a call timed out while nothing at all came from the server. The next byte from it clears this. */
  silent = false;
  /** The record of the connection's server. It is kept only while there are other servers to compare that server with. */
  server: FailureRecord | undefined = undefined;
  private avoidUntil = 0;
  private pauseMs = 0;
  private latency = 0;
  private measuredAt = 0;

  isAvoided(now: number): boolean {
    return this.silent || now < this.avoidUntil || this.server?.isPassedOver(now) === true;
  }

  refused(now: number): void {
    // The calls that were sent before the first refusal came are no further evidence.
    if (now < this.avoidUntil) return;
    const isAgain = now - this.avoidUntil < LONGEST_PAUSE_MS;
    this.pauseMs = isAgain ? Math.min(Math.max(this.pauseMs * 2, FIRST_PAUSE_MS), LONGEST_PAUSE_MS) : FIRST_PAUSE_MS;
    this.avoidUntil = now + this.pauseMs;
  }

  /** A call was answered, or given up, after `ms`. */
  took(ms: number, now: number): void {
    const before = this.latencyAt(now);
    this.latency = before + (ms - before) / 8;
    this.measuredAt = now;
    if (now >= this.avoidUntil) this.pauseMs *= 0.9;
  }

  latencyAt(now: number): number {
    return this.latency * Math.max(0, 1 - (now - this.measuredAt) / FADE_MS);
  }
}
