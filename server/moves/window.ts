// How many connections a worker holds up at once in a reload. The next worker runs the app's hooks for each of them, and a
// connection that only waits for those hooks would better be served where it is.

const SMALLEST = 8;
const LARGEST = 256;
/** A move that takes this much longer than the fastest has stood in a queue. */
const QUEUED_FACTOR = 1.5;
const QUEUED_MS = 50;

/** The window grows while moves take no longer for being many, and shrinks once they do. */
export class MoveWindow {
  size: number = SMALLEST;
  /** Only a move with a login waits for `authenticate`, so the two kinds are not compared. */
  private readonly fastestMs = { login: Number.POSITIVE_INFINITY, anonymous: Number.POSITIVE_INFINITY };

  /** The next worker serves a connection that left `ms` ago. */
  moved(kind: "login" | "anonymous", ms: number): void {
    this.fastestMs[kind] = Math.min(this.fastestMs[kind], ms);
    const hasQueued = ms > this.fastestMs[kind] * QUEUED_FACTOR + QUEUED_MS;
    this.size = hasQueued ? Math.max(this.size - 1, SMALLEST) : Math.min(this.size + 1, LARGEST);
  }
}
