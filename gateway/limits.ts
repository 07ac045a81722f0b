// What the gateway may hold for its callers, and what it holds now.

import { ChurnMap } from "../protocol/collections/churn-map.js";

/** Sizes are in bytes, and the time in milliseconds. */
export interface Limits {
  maxBody: number;
  maxConnections: number;
  maxMemory: number;
  timeout: number;
}

/** A request that is told how much time has passed, so that it needs no timer of its own. */
interface Aging {
  age(ms: number): void;
}

const TICK_MS = 250;

export class Capacity {
  /** The bytes of bodies, messages and replies that are on their way. */
  held = 0;
  /** The requests that are being answered. */
  readonly exchanges: ChurnMap<Aging, Aging> = new ChurnMap();

  constructor(readonly limits: Limits) {
    // One timer serves all requests, because a timer for each request would cost more than its call.
    setInterval(() => {
      for (const exchange of this.exchanges.toArray()) exchange.age(TICK_MS);
    }, TICK_MS).unref();
  }

  /**
   * Whether a caller that holds `own` bytes must be refused. A caller that holds little is served even when the memory
   * is used up.
   */
  isShortFor(own: number): boolean {
    return this.held > this.limits.maxMemory && own > 64 << 10;
  }
}
