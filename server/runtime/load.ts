// How busy a worker is: its clock, the lag of its event loop, and the calls in flight.

import { performance } from "node:perf_hooks";
import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import type { Settings } from "../settings/settings.js";

/** How long one connection or stream may keep the event loop before the others get a turn. */
export const SLICE_MS = 2;
/** How often `tick` is to be called. */
export const TICK_MS = 50;

export class Load {
  /** The latest reading of `performance.now()`. */
  now: number = performance.now();
  /** How many handlers of the app's commands are waiting for something. */
  inFlight = 0;
  /** Called each time the last call in flight ends. */
  onIdle: (() => void) | undefined = undefined;
  private lastTick: number = this.now;
  private lastLag = 0;
  private worstLag = 0;
  /** It is taken anew at each tick, since the system's clock may be set. */
  private epochOffset: number = Date.now() - this.now;

  constructor(private readonly settings: Settings) {}

  readClock(): number {
    this.now = performance.now();
    return this.now;
  }

  idleMs(): number {
    return performance.nodeTiming.idleTime;
  }

  lagMs(): number {
    return Math.max(this.lastLag, this.now - this.lastTick - TICK_MS);
  }

  /** Turns a time by `performance.now()` into one by `Date.now()`. */
  toEpoch(time: number): number {
    return Math.round(time + this.epochOffset);
  }

  tick(): void {
    const now = performance.now();
    this.lastLag = now - this.lastTick - TICK_MS;
    this.worstLag = Math.max(this.worstLag, this.lastLag);
    this.lastTick = now;
    this.epochOffset = Date.now() - now;
  }

  /** Gives the longest that the event loop has been late since this was last asked, in milliseconds. */
  takeLag(): number {
    const { worstLag } = this;
    this.worstLag = 0;
    return worstLag;
  }

  handlerStarted(): void {
    this.inFlight++;
  }

  handlerEnded(): void {
    if (--this.inFlight === 0) this.onIdle?.();
  }

  checkCalls(): ErrorReply | undefined {
    const { maxCalls } = this.settings;
    return this.inFlight < maxCalls
      ? undefined
      : errorReply.overloaded("too-many-calls", `${maxCalls} calls are in flight (--max-calls)`);
  }
}
