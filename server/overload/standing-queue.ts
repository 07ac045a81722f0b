// Decides whether a queue sheds calls. Waiting proves nothing, since a burst waits too and is then served whole. A queue sheds
// only once its calls have missed their deadlines, or have waited past --max-lag while the queue went on growing.

/** While deadlines are being missed, a call may wait for this share of its timeout. The rest is left for the call to run. */
export const WAITING_SHARE: number = 1 / 3;
/** A miss speaks for the calls whose timeouts are up to this many times as long. */
const SIMILAR_TIMEOUT = 2;
/** A queue grows if it reaches a new length this many times, at least `RISE_MS` apart. A second burst is only one rise. */
const RISES = 3;
const RISE_MS = 50;
/** A fixed number of callers, or chance, moves a queue's length by less than this many calls or this share. */
const NOISE_CALLS = 16;
const NOISE_SHARE = 0.1;
/** Shedding ends once no call has been shed for this long, or for the allowed wait if that is longer. */
const CALM_MS = 250;
const PACE_SAMPLES = 32;

export class StandingQueueDetector {
  /** The average time from one start to the next, while calls were waiting. */
  private paceMs = 0;
  private samples = 0;
  /** The longest timeout that has been missed, and whether the queue grows. Both hold until `calmAt`. */
  private missedTimeout = 0;
  private isGrowing = false;
  private calmAt = 0;
  /** The length that the queue must pass for its next rise. It is 0 while calls start within --max-lag. */
  private mark = 0;
  private rises = 0;
  private roseAt = 0;

  constructor(private readonly maxLag: number) {}

  /** A call has started, `ms` after the call before it. */
  served(ms: number): void {
    this.samples = Math.min(this.samples + 1, PACE_SAMPLES);
    this.paceMs += (ms - this.paceMs) / this.samples;
  }

  /** A call has missed its deadline because of its wait. */
  missed(now: number, timeout: number): void {
    this.holdEvidence(now, timeout * WAITING_SHARE);
    this.missedTimeout = Math.max(this.missedTimeout, timeout);
  }

  /** A call's turn has come after `ms`, and `length` calls wait behind it. */
  waited(now: number, ms: number, length: number): void {
    if (this.maxLag === 0 || ms <= this.maxLag) this.forgetGrowth();
    else if (this.mark === 0) this.mark = length + Math.max(NOISE_CALLS, length * NOISE_SHARE);
    else if (length > this.mark && now - this.roseAt >= RISE_MS) {
      this.mark = length;
      this.roseAt = now;
      if (++this.rises >= RISES) this.grows(now);
    }
  }

  grows(now: number): void {
    if (this.maxLag === 0) return;
    this.holdEvidence(now, this.maxLag);
    this.isGrowing = true;
  }

  forgetGrowth(): void {
    this.mark = 0;
    this.rises = 0;
  }

  /**
   * Gives the wait that a call is allowed, if the call is to be shed. A call is shed only if the `length` other calls would
   * fill that wait by themselves, so that the worker has better calls to run. `waitedMs` is left out for a call that is arriving.
   */
  shed(now: number, timeout: number, length: number, waitedMs: number = Number.POSITIVE_INFINITY): number | undefined {
    if (now >= this.calmAt) return undefined;
    const isMissing = timeout > 0 && timeout <= this.missedTimeout * SIMILAR_TIMEOUT;
    const allowedMs = Math.min(
      isMissing ? timeout * WAITING_SHARE : Number.POSITIVE_INFINITY,
      this.isGrowing ? this.maxLag : Number.POSITIVE_INFINITY,
    );
    if (waitedMs <= allowedMs || length * this.paceMs <= allowedMs) return undefined;
    this.holdEvidence(now, allowedMs);
    return allowedMs;
  }

  private holdEvidence(now: number, allowedMs: number): void {
    if (now >= this.calmAt) {
      this.missedTimeout = 0;
      this.isGrowing = false;
    }
    this.calmAt = Math.max(this.calmAt, now + Math.max(CALM_MS, allowedMs));
  }
}
