// One connection's move, as the worker that it leaves sees it: pause the connection, wait until it is quiet, and let the socket go.

import { randomUUID } from "node:crypto";
import { messageOf } from "../../protocol/errors.js";
import type { CallInFlight, Movable } from "../connection/movable.js";
import { type Departure, type MoveReason, writeSnapshot } from "./snapshot.js";

/** A `restless` connection has had long calls in flight whenever it was looked at. A `problem` says why it can never move. */
export type Stay = "for-now" | "restless" | { problem: string };

export interface OutgoingEvents {
  /** Asked when the connection is ready to leave. If there is no room, it stays. */
  hasRoom(): boolean;
  departed(move: OutgoingMove, departure: Departure): void;
  /** `messages` is undefined if some of them were lost, so that the connection must be closed. */
  tail(id: string, messages: Buffer | undefined): void;
  /** The connection stays here, or has closed. */
  stayed(move: OutgoingMove, why: Stay): void;
  /** The move is waiting for the connection's calls, and others need not wait for it. */
  delayed(move: OutgoingMove): void;
}

/** A pause holds up quick calls for the sake of slow ones, so it is short. */
export const FIRST_PAUSE_MS = 100;
/** If the calls of the first pause have ended and all newer calls are younger than this, the second pause may last as long. */
const SECOND_PAUSE_MS = 1000;
/**
 * A pause delays no call of a connection whose calls run in order, or whose replies go unread. Such a connection is only read
 * now and then, if its peer needs that. Its pauses double up to this length.
 */
const LONGEST_PAUSE_MS = 3200;

export class OutgoingMove {
  readonly id: string = randomUUID();
  /** A `watching` move waits for some calls to end, and a `resting` move for some time to pass. The connection is served meanwhile. */
  private phase: "paused" | "watching" | "resting" | "hurried" | "departed" | "over" = "paused";
  private pauseMs = FIRST_PAUSE_MS;
  private hasHadLongPause = false;
  private watched: CallInFlight[] = [];
  private timer: NodeJS.Timeout | undefined = undefined;
  private readonly delayTimer: NodeJS.Timeout = setTimeout(() => this.onDelay(), FIRST_PAUSE_MS);
  private readonly beganAt: number;
  private checkDue = false;
  private marker: "none" | "asked" | { stop(): void } = "none";
  private owesTail = false;

  constructor(
    private readonly connection: Movable,
    readonly reason: MoveReason,
    private readonly events: OutgoingEvents,
    private readonly clock: { readClock(): number },
    /** From this time on, a connection whose long calls overlap is no longer waited for. */
    private readonly giveUpAt: number,
  ) {
    this.beganAt = clock.readClock();
    connection.watch(() => this.checkSoon());
    this.pause(FIRST_PAUSE_MS);
  }

  get hasDeparted(): boolean {
    return this.phase === "departed";
  }

  private onDelay(): void {
    if (this.reason === "balance") this.stay("restless");
    else this.events.delayed(this);
  }

  private pause(ms: number): void {
    this.phase = "paused";
    this.pauseMs = ms;
    clearTimeout(this.timer);
    this.timer = undefined;
    this.connection.pause(this.reason === "reload");
    this.checkSoon();
  }

  private endPause(): void {
    const { connection, pauseMs } = this;
    this.watched = connection.overlappingCalls();
    if (this.watched.length > 0) {
      this.phase = "watching";
      this.timer = setTimeout(() => this.checkOverlap(), Math.max(0, this.giveUpAt - this.clock.readClock()));
    } else if (connection.needsReading) {
      this.phase = "resting";
      this.timer = setTimeout(() => this.pause(Math.min(pauseMs * 2, LONGEST_PAUSE_MS)), pauseMs);
    } else {
      this.timer = setTimeout(() => this.endPause(), pauseMs);
      return;
    }
    connection.resume();
  }

  /** A further long call has begun beside those that are waited for. It needs the rest of the drain timeout in order to end. */
  private checkOverlap(): void {
    const now = this.clock.readClock();
    const isLong = ({ arrivedAt }: CallInFlight): boolean =>
      arrivedAt > this.beganAt && now - arrivedAt >= SECOND_PAUSE_MS;
    if (this.connection.overlappingCalls().some(isLong)) this.stay("restless");
    else this.timer = setTimeout(() => this.checkOverlap(), FIRST_PAUSE_MS);
  }

  /** Once the watched calls have ended, pauses the connection again if that is likely to make it quiet. */
  private watch(): void {
    while (this.watched.at(-1)?.done) this.watched.pop();
    if (this.watched.length > 0) return;
    const now = this.clock.readClock();
    const calls = this.connection.overlappingCalls();
    const ms = this.hasHadLongPause ? FIRST_PAUSE_MS : SECOND_PAUSE_MS;
    if (calls.every(({ arrivedAt }) => now - arrivedAt < ms)) {
      this.hasHadLongPause = true;
      this.pause(ms);
    } else if (now >= this.giveUpAt) this.stay("restless");
    else this.watched = calls;
  }

  /** The socket cannot be let go in the middle of one of its own reads. */
  private checkSoon(): void {
    if (this.checkDue) return;
    this.checkDue = true;
    setImmediate(() => {
      this.checkDue = false;
      this.check();
    });
  }

  private check(): void {
    const { connection, phase } = this;
    if (phase === "departed" && connection.isClosed) this.sendTail(undefined);
    if (phase === "departed" || phase === "over") return;
    const blocker = connection.hasStreams && this.reason === "balance" ? "closing" : connection.settle();
    if (blocker === "closing") this.stay();
    else if (phase === "watching") this.watch();
    else if (blocker === "multi" || blocker === "stream") this.events.delayed(this);
    else if (blocker !== "request") this.closeIn(blocker === undefined);
  }

  /** The pause has taken effect. */
  private closeIn(isQuiet: boolean): void {
    if (this.phase === "paused") this.timer ??= setTimeout(() => this.endPause(), this.pauseMs);
    // The write that is under way is then the last one here, and the next worker sends the rest.
    if (!this.connection.holdOutput(isQuiet && this.hasMarker())) return;
    if (this.events.hasRoom()) this.depart();
    else this.stay();
  }

  /** Messages go on coming here until the next worker has subscribed, and says so by a marker. */
  private hasMarker(): boolean {
    if (!this.connection.isSubscribed || typeof this.marker === "object") return true;
    if (this.marker === "asked") return false;
    this.marker = "asked";
    this.connection
      .watchMarker(this.id, (messages) => this.sendTail(messages))
      .then(
        (stop) => {
          this.marker = { stop };
          if (this.phase === "over") stop();
          else this.check();
        },
        (error: unknown) => this.stay({ problem: `the bus refuses the channel of its marker: ${messageOf(error)}` }),
      );
    return false;
  }

  private depart(): void {
    const { connection, id, reason } = this;
    const facts = connection.snapshot();
    let snapshot: Buffer;
    try {
      snapshot = writeSnapshot(facts);
    } catch {
      // The error would quote a part of the state.
      this.stay({ problem: "its state cannot be cloned, since it holds a function, a promise or the like" });
      return;
    }
    this.stopTimers("departed");
    this.owesTail = connection.isSubscribed;
    const handle = connection.detach();
    this.events.departed(this, { id, reason, address: facts.address ?? "", snapshot, hasTail: this.owesTail, handle });
    if (!this.owesTail) connection.release();
  }

  private stopTimers(phase: "hurried" | "departed" | "over"): void {
    this.phase = phase;
    clearTimeout(this.timer);
    clearTimeout(this.delayTimer);
  }

  private sendTail(messages: Buffer | undefined): void {
    if (!this.owesTail) return;
    this.owesTail = false;
    this.events.tail(this.id, messages);
    this.connection.release();
  }

  /** Gives up the calls and the streams that keep the connection here. */
  hurry(): void {
    if (this.phase === "departed" || this.phase === "over" || this.phase === "hurried") return;
    this.phase = "hurried";
    clearTimeout(this.timer);
    this.connection.pause(true);
    this.connection.abortCalls();
  }

  /** Lets the connection be served here again, unless it has left. */
  stay(why: Stay = "for-now"): void {
    if (this.phase === "departed" || this.phase === "over") return;
    this.end();
    this.events.stayed(this, why);
  }

  /** Frees what the move holds here. */
  end(): void {
    this.stopTimers("over");
    this.owesTail = false;
    if (typeof this.marker === "object") this.marker.stop();
    this.connection.release();
  }
}
