// Finds the servers whose calls fail much more often than their peers' calls do. A server that has lost its database answers at
// once, so it has the fewest calls in flight, and would otherwise get most of the calls.

/** The codes that blame the server. An app's own errors and a caller's mistakes do not, and slowness is judged elsewhere. */
const FAILURES: ReadonlySet<string> = new Set(["UNEXPECTED_ERROR", "DEPENDENCY_FAILED", "UNAVAILABLE"]);
/** A server is judged by this many of its latest calls, which are the bits of one integer. */
const RECENT_CALLS = 32;
const LEAST_FAILURES = 5;
/** A server's failure rate must lie this many standard errors above its peers' rate, so that chance does not explain it. */
const LEAST_Z_SCORE = 4;
/** A suspect is judged again after this long. If all servers fail alike, the peers' failures have come in by then. */
const CONFIRM_MS = 100;
/** An ejected server gets one call after this long. The time doubles with each such call, until the server has been well for a while. */
const FIRST_PAUSE_MS = 1000;
const LONGEST_PAUSE_MS = 10_000;
const FORGIVE_MS = 30_000;

export const isServerFailure = (code: string): boolean => FAILURES.has(code);

/** How the latest calls to one server have ended. All connections to that server share the record. */
export class FailureRecord {
  private state: "trusted" | "suspected" | "ejected" = "trusted";
  /** When a suspect is judged again, or an ejected server is tried again. */
  private until: number = Number.NEGATIVE_INFINITY;
  private ejectedAt = 0;
  private pauseMs = 0;
  private outcomes = 0;
  private calls = 0;
  private failures = 0;

  /** A call that was sent at `sentAt` has been answered. */
  answered(sentAt: number, hasFailed: boolean): void {
    if (sentAt < this.ejectedAt || (this.state === "ejected" && hasFailed)) return;
    if (this.state === "ejected") this.state = "trusted";
    this.failures += Number(hasFailed) - (this.outcomes >>> (RECENT_CALLS - 1));
    this.outcomes = (this.outcomes << 1) | Number(hasFailed);
    this.calls = Math.min(this.calls + 1, RECENT_CALLS);
  }

  isPassedOver(now: number): boolean {
    return this.state === "ejected" && now < this.until;
  }

  /** The server has been chosen for a call. If it was due to be tried again, this call is the trial. */
  chosen(now: number): void {
    if (this.state === "ejected" && now >= this.until) this.pause(now);
  }

  /** Compares the server with those of `all` that are not ejected. So the last server is never ejected. */
  judge(now: number, all: readonly FailureRecord[]): void {
    if (this.state === "ejected" || (this.state === "suspected" && now < this.until)) return;
    if (this.failures < LEAST_FAILURES || !this.standsOut(all)) this.state = "trusted";
    else if (this.state === "trusted") {
      if (now - this.until > FORGIVE_MS) this.pauseMs = 0;
      this.state = "suspected";
      this.until = now + CONFIRM_MS;
    } else {
      this.state = "ejected";
      this.ejectedAt = now;
      this.outcomes = this.calls = this.failures = 0;
      this.pause(now);
    }
  }

  private pause(now: number): void {
    this.pauseMs = Math.min(this.pauseMs * 2 || FIRST_PAUSE_MS, LONGEST_PAUSE_MS);
    this.until = now + this.pauseMs;
  }

  /** The two-proportion z-test. An ejected peer has no calls on its record. */
  private standsOut(all: readonly FailureRecord[]): boolean {
    const calls = all.reduce((sum, each) => sum + each.calls, 0);
    const failures = all.reduce((sum, each) => sum + each.failures, 0);
    const peerCalls = calls - this.calls;
    if (peerCalls === 0) return false;
    const rate = failures / calls;
    const excess = this.failures / this.calls - (failures - this.failures) / peerCalls;
    return excess > LEAST_Z_SCORE * Math.sqrt(rate * (1 - rate) * (1 / this.calls + 1 / peerCalls));
  }
}
