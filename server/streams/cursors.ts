// The open cursors of one connection.

import { randomInt } from "node:crypto";
import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import type { Call } from "../call/call.js";
import { Cursor, type StreamRoute } from "./cursor.js";

export class Cursors {
  private readonly byId: Map<number, Cursor> = new Map();

  /** The streams that another worker had to interrupt before the connection moved here. The reader has not been told yet. */
  readonly interruptedElsewhere: Set<number> = new Set();

  /** `onClosed` is called after each cursor has closed. */
  constructor(private readonly onClosed: () => void) {}

  get size(): number {
    return this.byId.size;
  }

  get(id: number): Cursor | undefined {
    return this.byId.get(id);
  }

  /** Makes a cursor for the command that the RPC.ITER call `iter` names. The cursor's call has yet to be started. */
  open(iter: Call, route: StreamRoute): Cursor {
    const { settings, counters } = iter.runtime;
    if (this.size >= settings.maxCursors) {
      counters.overloaded("too-many-streams");
      throw errorReply.overloaded(
        "too-many-streams",
        `${settings.maxCursors} streams are open on this connection (--max-cursors)`,
      );
    }
    let id: number;
    do id = randomInt(1, 2 ** 48);
    while (this.byId.has(id));
    const cursor = new Cursor(id, iter, route, () => {
      this.byId.delete(id);
      counters.streams--;
      this.onClosed();
    });
    this.byId.set(id, cursor);
    counters.streams++;
    return cursor;
  }

  /** Whether a stream is open that must be read to its end on this worker. */
  get hasUnresumable(): boolean {
    for (const cursor of this.byId.values()) if (!cursor.route.resumable && !cursor.isInterrupted) return true;
    return false;
  }

  get ids(): number[] {
    return [...this.byId.keys(), ...this.interruptedElsewhere];
  }

  /** Ends the streams with INTERRUPTED, which a reader gets after the items that wait for it. */
  interrupt(which: "resumable" | "all"): void {
    for (const cursor of [...this.byId.values()]) if (which === "all" || cursor.route.resumable) cursor.interrupt();
  }

  stopAll(why: ErrorReply): void {
    for (const cursor of [...this.byId.values()]) cursor.stop(why);
  }
}
