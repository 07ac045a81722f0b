// Tells overload from a burst. Both make a queue, but a burst comes at once and then shrinks. In overload, calls keep coming.

/** A window lasts at least this long, and until it has seen this many arrivals or departures. */
const WINDOW_MS = 25;
const WINDOW_EVENTS = 4;
/** Arrivals keep up while they are at least this share of what is served. */
const KEEPING_UP = 0.7;
const FEWEST_WINDOWS = 3;
/** A queue that has been empty for this long starts afresh. */
const FORGET_MS = 100;

export class Backlog {
  /** For how long, and until when, arrivals have kept up with a queue that was not empty. */
  private standingMs = 0;
  private standingUntil = 0;
  private calmAt = 0;
  private windows = 0;
  private windowStart = 0;
  private arrivals = 0;
  private departures = 0;
  private arrivedAmount = 0;
  private servedAmount = 0;
  private lastArrival = 0;
  /** Undefined while something waits. */
  private emptySince: number | undefined = Number.NEGATIVE_INFINITY;

  /** `amount` may count calls or bytes, as long as `served` counts the same. */
  arrived(now: number, amount = 1): void {
    if (this.emptySince !== undefined && now - this.emptySince > FORGET_MS) this.forget(now);
    this.emptySince = undefined;
    this.lastArrival = now;
    this.arrivals++;
    this.arrivedAmount += amount;
    this.closeWindowIfDue(now);
  }

  served(now: number, amount = 1): void {
    this.departures++;
    this.servedAmount += amount;
    this.closeWindowIfDue(now);
  }

  emptied(now: number): void {
    this.emptySince ??= now;
  }

  /** Takes everything that waits for a burst. */
  forget(now: number): void {
    this.standingMs = 0;
    this.calmAt = now;
    this.windows = 0;
    this.openWindow(now);
  }

  /** Whether a call came during an overload that has lasted at least `ms`. It stays so after the overload has ended. */
  cameInOverload(arrivedAt: number, ms: number): boolean {
    return this.standingMs >= ms && arrivedAt <= this.standingUntil + 2 * WINDOW_MS;
  }

  private closeWindowIfDue(now: number): void {
    if (now - this.windowStart < WINDOW_MS || Math.max(this.arrivals, this.departures) < WINDOW_EVENTS) return;
    if (this.arrivedAmount < KEEPING_UP * this.servedAmount) {
      // A caller that pauses now and then, as for its garbage collection, only loses some of its record.
      this.calmAt = Math.min(now, this.calmAt + 3 * (now - this.windowStart));
      if (this.calmAt === now) this.windows = 0;
    } else if (++this.windows >= FEWEST_WINDOWS) {
      this.standingMs = Math.max(this.standingMs, this.lastArrival - this.calmAt);
      this.standingUntil = this.lastArrival;
    }
    this.openWindow(now);
  }

  private openWindow(now: number): void {
    this.windowStart = now;
    this.arrivals = 0;
    this.departures = 0;
    this.arrivedAmount = 0;
    this.servedAmount = 0;
  }
}
