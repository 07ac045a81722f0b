// How many calls of one async command may run at once. There is no limit until calls are seen to queue inside the app, as for a
// pool of connections or for the event loop. Then the limit moves that queue to the server, which knows each call's deadline.

/** A window lasts at least this long, and until this many calls have ended. */
const WINDOW_MS = 20;
const WINDOW_CALLS = 6;
/** The limit comes on once the quickest call of a window has been slower than ever in this many windows. */
const RISES = 3;
/** After this many windows without a rise, the latency of the moment counts as the command's own. */
const MOST_FLAT_WINDOWS = 8;
/** The share of a caller's patience that a call may spend queueing inside the app. */
const QUEUEING_SHARE = 0.1;
/** An overload is steep once this many times as many calls are running as before it. */
const STEEP = 2;
const LEAST_LIMIT = 2;
/** The limit goes off when it has held no call back for this long, or when no call has ended for this long. */
const RELEASE_MS = 1000;
/** A limit that has turned out not to help stays off for this long. */
const MISTAKEN_MS = 5000;

export class ConcurrencyLimit {
  running = 0;
  limit: number = Number.POSITIVE_INFINITY;
  /** The latency of the quickest of the latest calls. */
  quickest = 0;
  /** Called when a call has ended, while calls may be waiting for room. */
  onRoom: (() => void) | undefined = undefined;
  /** The latency before it began to rise. */
  private baseline: number = Number.POSITIVE_INFINITY;
  private highest = 0;
  private rises = 0;
  private flatWindows = 0;
  private runningAtBaseline = 0;
  private perMs = 0;
  private limitedSince = 0;
  private heldBackAt = 0;
  private offUntil = 0;
  /** The limit and the latency against which a lower limit must prove that it helps. */
  private reference: { limit: number; latency: number } | undefined = undefined;

  private windowStart = 0;
  private lastEnd = 0;
  private ended = 0;
  private least: number = Number.POSITIVE_INFINITY;
  private total = 0;

  get hasRoom(): boolean {
    return this.running < this.limit;
  }

  /** Whether there is a limit. A limit that has not been needed for a while ends here. */
  isOn(now: number): boolean {
    if (this.limit !== Number.POSITIVE_INFINITY && now - this.heldBackAt > RELEASE_MS) this.release();
    return this.limit !== Number.POSITIVE_INFINITY;
  }

  /** Notes that a call waits for room. Calls that never end, as long polls may not, must not hold it back for ever. */
  holdsBack(now: number): void {
    this.heldBackAt = now;
    if (now - this.lastEnd > Math.max(RELEASE_MS, 4 * this.quickest)) this.release();
  }

  /** `patience` is how many milliseconds the call's caller would wait. */
  callEnded(startedAt: number, now: number, patience: number): void {
    const latency = now - startedAt;
    this.running--;
    this.onRoom?.();
    this.lastEnd = now;
    this.ended++;
    this.total += latency;
    if (latency < this.least) this.least = latency;
    if (this.ended < WINDOW_CALLS || now - this.windowStart < WINDOW_MS) return;
    const perMs = this.ended / (now - this.windowStart);
    const allowance = patience * QUEUEING_SHARE;
    if (this.limit === Number.POSITIVE_INFINITY) this.watch(now, perMs, allowance);
    else this.adjust(now, perMs, allowance, startedAt);
    this.quickest = this.least;
    this.windowStart = now;
    this.ended = 0;
    this.total = 0;
    this.least = Number.POSITIVE_INFINITY;
  }

  /** A queue shows in three ways at once: even the quickest call gets ever slower, all calls are about as slow, and more are running. */
  private watch(now: number, perMs: number, allowance: number): void {
    const { least } = this;
    if (least <= this.baseline || this.flatWindows >= MOST_FLAT_WINDOWS) {
      this.baseline = least;
      this.highest = least;
      this.runningAtBaseline = this.running;
      this.rises = 0;
      this.flatWindows = 0;
    } else if (
      least > Math.max(this.highest * 1.03, this.baseline + allowance / 4) &&
      least > this.total / this.ended / 2
    ) {
      this.highest = least;
      this.rises++;
      this.flatWindows = 0;
      // In a steep overload, each window that is waited for lets in several more windows' worth of calls.
      const needed = this.running > STEEP * (this.runningAtBaseline + WINDOW_CALLS) ? RISES - 1 : RISES;
      if (
        now < this.offUntil ||
        this.rises < needed ||
        least <= this.baseline + allowance ||
        this.running <= this.runningAtBaseline
      )
        return;
      this.perMs = perMs;
      this.limit = this.limitFor(allowance);
      this.limitedSince = now;
      this.heldBackAt = now;
    } else this.flatWindows++;
  }

  /** By Little's law, this many calls keep the latency at its goal. If nothing is saturated they end sooner, and the limit grows. */
  private limitFor(allowance: number): number {
    return Math.max(LEAST_LIMIT, Math.ceil(this.perMs * Math.max(this.baseline * 1.5, this.baseline + allowance)));
  }

  private adjust(now: number, perMs: number, allowance: number, startedAt: number): void {
    this.perMs += (perMs - this.perMs) / 3;
    this.limit = this.limitFor(allowance);
    if (startedAt < this.limitedSince) return;
    const { reference, limit } = this;
    const latency = this.total / this.ended;
    const isHalved = reference !== undefined && limit <= reference.limit / 2;
    // If half as many calls are as slow as before, they do not wait for each other: whatever they call has become slow.
    const isMistaken = isHalved && latency > reference.latency * 0.75 && latency > this.baseline + 2 * allowance;
    if (isMistaken) this.offUntil = now + MISTAKEN_MS;
    if (isMistaken || now - this.heldBackAt > RELEASE_MS) this.release();
    else if (reference === undefined || isHalved || limit > reference.limit) this.reference = { limit, latency };
  }

  private release(): void {
    this.limit = Number.POSITIVE_INFINITY;
    this.baseline = Number.POSITIVE_INFINITY;
    this.reference = undefined;
  }
}
