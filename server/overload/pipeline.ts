// What a connection knows of its unparsed calls while it is behind: when their bytes were read, and whether they are shed.

import { Fifo } from "../../protocol/collections/fifo.js";
import { StandingQueueDetector, WAITING_SHARE } from "./standing-queue.js";

export class Pipeline {
  readonly detector: StandingQueueDetector;
  /** Each read, with how many bytes had been read once it was over. */
  private readonly reads: Fifo<{ at: number; upTo: number }> = new Fifo();
  private total = 0;
  private readonly taken = { calls: 0, bytes: 0 };
  private servedAt: number | undefined = undefined;

  constructor(maxLag: number) {
    this.detector = new StandingQueueDetector(maxLag);
  }

  read(now: number, length: number): void {
    this.total += length;
    this.reads.push({ at: now, upTo: this.total });
  }

  /** When the first of the `unparsed` bytes was read. */
  timeOf(unparsed: number): number {
    const { reads } = this;
    while (reads.length > 1 && (reads.first?.upTo as number) <= this.total - unparsed) reads.shift();
    return reads.first?.at as number;
  }

  /** About how many calls the `unparsed` bytes hold, now that a request of `size` bytes has been seen too. */
  callsIn(unparsed: number, size: number): number {
    this.taken.calls++;
    this.taken.bytes += size;
    return (unparsed * this.taken.calls) / this.taken.bytes;
  }

  /** A call that has waited for `waitedMs` has missed its deadline. That is the pipeline's doing only if the wait was long. */
  missed(now: number, waitedMs: number, timeout: number): void {
    if (waitedMs > timeout * WAITING_SHARE) this.detector.missed(now, timeout);
  }

  /** An ordered call's turn has come, and `length` calls wait behind it. Gives the allowed wait if the call is to be shed. */
  take(now: number, waitedMs: number, timeout: number, length: number): number | undefined {
    const { detector } = this;
    if (timeout > 0 && waitedMs >= timeout) {
      detector.missed(now, timeout);
      return undefined;
    }
    detector.waited(now, waitedMs, length);
    const allowedMs = detector.shed(now, timeout, length, waitedMs);
    if (allowedMs !== undefined) return allowedMs;
    if (this.servedAt !== undefined) detector.served(now - this.servedAt);
    this.servedAt = now;
    return undefined;
  }
}
