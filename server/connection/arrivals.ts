// When a connection's unparsed bytes were read, and whether they are a deep pipeline or more calls than it can be served.

import { Fifo } from "../../protocol/collections/fifo.js";
import { Backlog } from "../runtime/backlog.js";

/** Calls that come one by one are read a few at a time. A read of this size is part of a pipeline, which is never shed. */
const PIPELINE_BYTES = 32 << 10;

/** A connection has one of these only while it is behind. */
export class Arrivals {
  readonly backlog: Backlog = new Backlog();
  /** Each read, with how many bytes had been read once it was over. */
  private readonly reads: Fifo<{ at: number; upTo: number }> = new Fifo();
  private total: number;

  /** `waiting` bytes, which came at `at`, are still unparsed. */
  constructor(at: number, waiting: number) {
    this.total = waiting;
    this.reads.push({ at, upTo: waiting });
  }

  read(now: number, length: number): void {
    this.total += length;
    this.reads.push({ at: now, upTo: this.total });
    this.backlog.arrived(now, length);
    if (length >= PIPELINE_BYTES) this.backlog.forget(now);
  }

  /** When the first of the `waiting` unparsed bytes was read. */
  timeOf(waiting: number): number {
    const { reads } = this;
    while (reads.length > 1 && (reads.first?.upTo as number) <= this.total - waiting) reads.shift();
    return reads.first?.at as number;
  }
}
