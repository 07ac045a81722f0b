// One connection's move, as the worker that it leaves sees it: admit no more, answer what has begun, and let the socket go.

import { randomUUID } from "node:crypto";
import { errorReply, messageOf } from "../../protocol/errors.js";
import type { Connection } from "../connection/connection.js";
import { type Departure, type MoveReason, snapshotOf } from "./snapshot.js";

export interface OutgoingEvents {
  /** Asked when the connection is ready to leave. If there is no room, it stays. */
  hasRoom(): boolean;
  departed(move: OutgoingMove, departure: Departure): void;
  /** `messages` is undefined if some of them were lost, so that the connection must be closed. */
  tail(id: string, messages: Buffer | undefined): void;
  /** The connection stays here, or has closed. `problem` says why it can never move. */
  stayed(move: OutgoingMove, problem?: string): void;
  /** The move is waiting for the connection's calls, and others need not wait for it. */
  delayed(move: OutgoingMove): void;
}

/**
 * A plain connection's later calls wait for a slow call anyway. But a multiplexed connection's calls would not, so it is held up
 * only this long at first. It is then served for as long again, and the next attempt waits twice as long.
 */
const FIRST_PATIENCE_MS = 100;
const LONGEST_PATIENCE_MS = 3200;

export class OutgoingMove {
  readonly id: string = randomUUID();
  /** A `resting` move lets the connection be served between two attempts. */
  private phase: "closing-in" | "resting" | "departed" | "over" = "closing-in";
  private patience = FIRST_PATIENCE_MS;
  private timer: NodeJS.Timeout | undefined = undefined;
  private checkDue = false;
  private marker: "none" | "asked" | { stop(): void } = "none";
  private owesTail = false;
  private isHurried = false;

  constructor(
    readonly connection: Connection,
    readonly reason: MoveReason,
    private readonly events: OutgoingEvents,
  ) {
    connection.intake.gate = () => this.phase === "departed" || (this.phase === "closing-in" && this.isFree);
    connection.onProgress = () => this.checkSoon();
    this.timer = setTimeout(() => this.onTimer(), this.patience);
    this.checkSoon();
  }

  get hasDeparted(): boolean {
    return this.phase === "departed";
  }

  /** A MULTI and a stream need further requests in order to end. */
  private get isFree(): boolean {
    const { connection } = this;
    return connection.queue.multi === undefined && !(connection.hasCursors && connection.cursors.hasUnresumable);
  }

  private onTimer(): void {
    const { connection } = this;
    if (this.reason === "balance") {
      this.stay();
      return;
    }
    if (this.phase === "resting") {
      this.phase = "closing-in";
      this.patience = Math.min(this.patience * 2, LONGEST_PATIENCE_MS);
    } else if (this.needsRest) this.phase = "resting";
    this.checkSoon();
    this.timer = setTimeout(() => this.onTimer(), this.patience);
    connection.wake();
    this.events.delayed(this);
  }

  /** A peer that is behind may read no further until its own requests have been read. */
  private get needsRest(): boolean {
    const { session, intake, transport } = this.connection;
    return intake.isAtGate && (session.multiplexed || (transport.isWriting && !intake.isEmpty));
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
    const { transport } = connection;
    if (phase === "departed" && connection.phase === "closed") this.sendTail(undefined);
    if (phase === "departed" || phase === "over") return;
    if (connection.phase !== "open" || connection.peerEnded || !transport.canDetach) {
      this.stay();
      return;
    }
    if (connection.hasCursors && this.reason === "balance") {
      this.stay();
      return;
    }
    if (!this.isFree) this.events.delayed(this);
    const isReady = this.prepare();
    // The write that is under way is then the last one here, and the next worker sends the rest.
    transport.holdOutput(isReady);
    if (!isReady || transport.isWriting || !transport.canDetach) return;
    if (this.events.hasRoom()) this.depart();
    else this.stay();
  }

  /** Ends what can be ended, and says whether nothing is left but to send what has been written. */
  private prepare(): boolean {
    const { connection } = this;
    const { intake, queue, outbox, session } = connection;
    if (this.reason === "reload") intake.withdrawWaiting();
    if (!intake.isAtGate) return false;
    if (connection.hasCursors) connection.cursors.interrupt("resumable");
    outbox.flush();
    if (!queue.empty || !outbox.owesNothing) return false;
    if (session.topicCount === 0 || typeof this.marker === "object") return true;
    if (this.marker === "none") this.watchMarker();
    return false;
  }

  /** Messages go on coming here until the next worker has subscribed, and says so by a marker. */
  private watchMarker(): void {
    const { connection } = this;
    this.marker = "asked";
    connection.subscriptions
      .watchMarker(this.id, () =>
        this.sendTail(connection.phase === "closed" ? undefined : connection.outbox.takeKept()),
      )
      .then(
        (stop) => {
          this.marker = { stop };
          if (this.phase === "over") stop();
          else this.check();
        },
        (error: unknown) => this.stay(`the bus refuses the channel of its marker: ${messageOf(error)}`),
      );
  }

  private depart(): void {
    const { connection, id, reason } = this;
    const { session, transport } = connection;
    let snapshot: Buffer;
    try {
      snapshot = snapshotOf(connection);
    } catch {
      // The error would quote a part of the state.
      this.stay("its state cannot be cloned, since it holds a function, a promise or the like");
      return;
    }
    clearTimeout(this.timer);
    this.phase = "departed";
    this.owesTail = session.topicCount > 0;
    connection.outbox.startKeeping();
    const handle = transport.detach();
    this.events.departed(this, {
      id,
      reason,
      address: session.info.address ?? "",
      snapshot,
      hasTail: this.owesTail,
      handle,
    });
    if (!this.owesTail) connection.destroy();
  }

  private sendTail(messages: Buffer | undefined): void {
    if (!this.owesTail) return;
    this.owesTail = false;
    this.events.tail(this.id, messages);
    this.connection.destroy();
  }

  /** Gives up the calls and the streams that keep the connection here. */
  hurry(): void {
    const { connection } = this;
    if (this.phase === "departed" || this.phase === "over" || this.isHurried) return;
    this.isHurried = true;
    clearTimeout(this.timer);
    this.phase = "closing-in";
    if (connection.hasCursors) connection.cursors.interrupt("all");
    // A fetch that is waiting must first be answered with its stream's error.
    setImmediate(() => {
      if (this.phase !== "closing-in") return;
      connection.intake.withdrawWaiting();
      connection.outbox.abortOrdered(errorReply.shutDown);
      connection.outbox.abortMultiplexed(errorReply.shutDown);
      connection.wake();
    });
  }

  /** Lets the connection be served here again, unless it has left. */
  stay(problem?: string): void {
    if (this.phase === "departed" || this.phase === "over") return;
    this.end();
    this.events.stayed(this, problem);
    this.connection.wake();
  }

  /** Frees what the move holds here. */
  end(): void {
    const { connection } = this;
    if (this.phase === "departed") connection.destroy();
    else connection.transport.holdOutput(false);
    this.phase = "over";
    this.owesTail = false;
    clearTimeout(this.timer);
    if (typeof this.marker === "object") this.marker.stop();
    connection.intake.gate = undefined;
    connection.onProgress = undefined;
  }
}
