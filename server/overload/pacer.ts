// Starting an async call is cheap, and most of its work comes later, after an await. So a worker could start far more calls than
// it can finish, and would then not read its sockets for seconds. While that work saturates the event loop, the pacer spaces
// starts by what a call costs the loop. The other calls wait in the server, where their deadlines are known.
// The pacer cannot tell that work from an app's background job. So it starts only once a late loop has cost a call its deadline.

import type { Clock } from "./clock.js";

/** A window lasts at least this long, and until this many handlers have ended. Pacing needs a finer measure than its start does. */
const WINDOW_MS = 25;
const PACED_WINDOW_MS = 150;
const WINDOW_CALLS = 4;
/** A window is saturated if the loop was this busy in it, and ran `STALL_MS` late. A job that yields often is not late. */
const BUSY_SHARE = 0.9;
const STALL_MS = 20;
/** Pacing ends this long after the last saturated window at whose end this many calls were waiting. */
const CALM_MS = 500;
const QUEUED_CALLS = 8;
/** Starts are this much closer than calls cost, so that the loop never idles while calls wait. */
const EAGERNESS = 0.9;
/** The work that may be started at once is this share of its callers' timeout, and at most `MOST_BATCH_MS`. */
const BATCH_SHARE = 0.1;
const MOST_BATCH_MS = 100;

export class Pacer {
  private pacesUntil = 0;
  private missedAt: number = Number.NEGATIVE_INFINITY;
  private costMs = 0;
  /** The time up to which the calls that have started will keep the loop busy. */
  private bookedUntil = 0;
  /** The cost of a call in the window before, or 0 if that window was not saturated while pacing was off. */
  private lastCostMs = 0;
  private readonly window = { at: 0, idleMs: 0, ranMs: 0, ended: 0 };

  constructor(private readonly clock: Clock) {}

  /** How long the next start must wait. */
  delay(now: number): number {
    return now < this.pacesUntil ? Math.max(0, this.bookedUntil - now) : 0;
  }

  /** A call has run for `ms`, to its end or to its first await. The scheduler bounds that time itself. */
  ran(ms: number): void {
    this.window.ranMs += ms;
  }

  /** A handler has begun to wait. `timeout` is its caller's, or 0 for none. */
  handlerStarted(now: number, timeout: number): void {
    if (now >= this.pacesUntil) return;
    const batchMs = Math.min(Math.max(STALL_MS, timeout * BATCH_SHARE || MOST_BATCH_MS), MOST_BATCH_MS);
    this.bookedUntil = Math.max(this.bookedUntil, now - batchMs) + this.costMs;
  }

  /** A handler has ended after its caller's deadline. */
  missed(now: number, timeout: number): void {
    if (this.clock.lagMs() > Math.max(STALL_MS, timeout * BATCH_SHARE)) this.missedAt = now;
  }

  /** `queued` calls wait for the event loop. */
  handlerEnded(queued: number): void {
    const { window, clock } = this;
    const isPacing = clock.now < this.pacesUntil;
    if (++window.ended < WINDOW_CALLS || clock.now - window.at < (isPacing ? PACED_WINDOW_MS : WINDOW_MS)) return;
    const now = clock.readClock();
    const idleMs = clock.idleMs();
    const busyMs = now - window.at - (idleMs - window.idleMs);
    const isSaturated = busyMs >= (now - window.at) * BUSY_SHARE && (isPacing || clock.lagMs() > STALL_MS);
    const costMs = Math.max(0, busyMs - window.ranMs) / window.ended;
    // One long handler, or one pause for garbage collection, fills only one window. So it takes two, and the cheaper counts.
    const isNeeded = now - this.missedAt < CALM_MS || (isPacing && queued >= QUEUED_CALLS);
    if (isSaturated && isNeeded && this.lastCostMs > 0) this.pacesUntil = now + CALM_MS;
    this.costMs = Math.min(costMs, this.lastCostMs) * EAGERNESS;
    this.lastCostMs = isSaturated || isPacing ? costMs : 0;
    Object.assign(window, { at: now, idleMs, ranMs: 0, ended: 0 });
  }
}
