// Chooses which of a worker's connections move, and when: all of them in a reload, and some to even the workers out.

import type { Connection } from "../connection/connection.js";
import { MovableConnection } from "../connection/movable.js";
import type { Connections, Mover } from "../connections.js";
import { hasConnectionState } from "../define/app.js";
import type { CloseCause, MoveOutcome } from "./outcome.js";
import { FIRST_PAUSE_MS, type OutgoingEvents, OutgoingMove, type Stay } from "./outgoing.js";
import type { Departure, MoveReason, Obstacle } from "./snapshot.js";
import { MoveWindow } from "./window.js";

/** What a sender tells the primary. */
export interface SenderChannel extends Pick<OutgoingEvents, "tail"> {
  departed(departure: Departure): void;
  /** A reload closes a connection that has not left. */
  closed(cause: CloseCause): void;
  /** The drain goes on for up to another --drain-timeout. */
  extended(): void;
}

/** Once calls have been given up, the next worker's hooks get this much longer for a move. */
const LAST_HOOKS_MS = 5000;
/** A connection this young is likely to make one call and close. It is neither closed before that call, nor worth moving for balance. */
const YOUNG_MS = 1000;
const POLL_MS = 50;
/** A connection that a pause did not make quiet is left alone for this long, however uneven the workers are. */
const LEAVE_ALONE_MS = 600_000;

export class Sender implements Mover, OutgoingEvents {
  /** Set for a reload, if the new workers cannot take connections over. */
  obstacle: Obstacle | undefined = undefined;
  /** The connections that are served as usual until their turn comes. */
  private readonly waiting: Map<Connection, MoveReason> = new Map();
  private readonly moves: Map<string, OutgoingMove> = new Map();
  private readonly moving: Set<Connection> = new Set();
  private readonly connectionOf: WeakMap<OutgoingMove, Connection> = new WeakMap();
  private readonly window: MoveWindow = new MoveWindow();
  /** The moves that fill the window. A move that waits long for its connection's calls is not among them. */
  private readonly active: Set<OutgoingMove> = new Set();
  /** When each of the connections that are on their way left. */
  private readonly departures: Map<OutgoingMove, number> = new Map();
  /** When the line of waiting connections last advanced. */
  private advancedAt: number = Number.NEGATIVE_INFINITY;
  private readonly reported: WeakSet<Connection> = new WeakSet();
  private readonly taken: WeakSet<Connection> = new WeakSet();
  private readonly unmovable: WeakMap<Connection, "unmovable" | "restless"> = new WeakMap();
  private readonly leftAloneUntil: WeakMap<Connection, number> = new WeakMap();
  private readonly problems: Set<string> = new Set();
  private phase: "patient" | "hurried" | "cancelled" = "patient";

  constructor(
    private readonly connections: Connections,
    private readonly channel: SenderChannel,
  ) {}

  get isBusy(): boolean {
    return this.moves.size > 0;
  }

  take(connection: Connection): void {
    const { session, transport, runtime } = connection;
    this.taken.add(connection);
    // A move for balance is under way. If the connection stays after all, it is taken again.
    if (this.moving.has(connection)) return;
    this.waiting.delete(connection);
    // Our client opens another connection without any pause, and so also learns the new code's commands.
    const reconnects = session.multiplexed && !session.isPinned && !hasConnectionState(runtime.app);
    if (this.obstacle === "noRestoreState") this.reportClosed(connection, "noRestoreState");
    const cause = this.unmovable.get(connection);
    if (cause !== undefined) this.reportClosed(connection, cause);
    const mayMove = this.phase !== "cancelled" && this.obstacle === undefined && cause === undefined;
    if (!mayMove || reconnects || !transport.canDetach) this.drainWhenOld(connection);
    else {
      this.waiting.set(connection, "reload");
      this.startMoves();
    }
  }

  private reportClosed(connection: Connection, cause: CloseCause): void {
    if (this.reported.has(connection) || connection.phase === "ended" || connection.phase === "closed") return;
    this.reported.add(connection);
    this.channel.closed(cause);
  }

  private drainWhenOld(connection: Connection): void {
    const { runtime, session, openedAt, phase } = connection;
    const isYoung = runtime.load.readClock() - openedAt < Math.min(YOUNG_MS, runtime.settings.drainTimeout / 2);
    if (isYoung && phase === "open" && !session.multiplexed && this.phase !== "cancelled")
      setTimeout(() => this.drainWhenOld(connection), POLL_MS);
    else connection.drain();
  }

  /** Moves up to `count` connections to other workers. A client that spreads its own connections is moved last. */
  give(count: number): void {
    const { all, runtime } = this.connections;
    if (this.isBusy || runtime.draining.aborted) return;
    const now = runtime.load.readClock();
    const movable = [...all].filter((each) => this.isCheapToMove(each, now));
    // The order is random, so that a connection which is always busy does not keep the others from being tried.
    const ranked = movable.map((each) => ({ each, rank: Math.random() + (each.session.multiplexed ? 0.9 : 0) }));
    for (const { each } of ranked.sort((a, b) => a.rank - b.rank).slice(0, count)) this.waiting.set(each, "balance");
    this.startMoves();
  }

  private isCheapToMove(connection: Connection, now: number): boolean {
    if (!connection.transport.canDetach || connection.hasCursors || this.unmovable.has(connection)) return false;
    if (now - connection.openedAt <= YOUNG_MS || now < (this.leftAloneUntil.get(connection) ?? 0)) return false;
    return new MovableConnection(connection)
      .overlappingCalls()
      .every(({ arrivedAt }) => now - arrivedAt < FIRST_PAUSE_MS);
  }

  private startMoves(): void {
    const { load, settings } = this.connections.runtime;
    for (const [connection, reason] of this.waiting) {
      // Moves for balance are in no hurry. One at a time, they can stop at the first that costs a connection.
      if (this.active.size >= (reason === "balance" ? 1 : this.window.size)) return;
      this.waiting.delete(connection);
      if (connection.phase !== "open") continue;
      // The other half of the drain timeout is left for the calls of a connection that does not move.
      const giveUpAt = load.readClock() + settings.drainTimeout / 2;
      const move = new OutgoingMove(new MovableConnection(connection), reason, this, load, giveUpAt);
      this.moving.add(connection);
      this.connectionOf.set(move, connection);
      this.moves.set(move.id, move);
      this.active.add(move);
    }
  }

  hasRoom(): boolean {
    return this.departures.size < this.window.size;
  }

  departed(move: OutgoingMove, departure: Departure): void {
    this.active.add(move);
    this.departures.set(move, performance.now());
    this.channel.departed(departure);
  }

  tail: OutgoingEvents["tail"] = (id, messages) => this.channel.tail(id, messages);

  delayed(move: OutgoingMove): void {
    if (this.phase === "hurried") move.hurry();
    if (this.active.delete(move) && this.waiting.size > 0) this.advancedAt = performance.now();
    this.startMoves();
  }

  stayed(move: OutgoingMove, why: Stay): void {
    const connection = this.connectionOf.get(move) as Connection;
    if (why === "restless" && move.reason === "reload") this.unmovable.set(connection, why);
    else if (why === "restless")
      this.leftAloneUntil.set(connection, connection.runtime.load.readClock() + LEAVE_ALONE_MS);
    else if (why !== "for-now") {
      const { problem } = why;
      this.unmovable.set(connection, "unmovable");
      if (!this.problems.has(problem))
        connection.runtime.log.warn(
          `A connection cannot move to another worker, and is closed in a reload: ${problem}.`,
        );
      this.problems.add(problem);
    }
    this.forget(move);
    if (!this.taken.has(connection)) return;
    // A peer that has sent its FIN is answered here, and then closed.
    if (connection.phase === "open" && !connection.peerEnded) this.take(connection);
  }

  /** The next worker serves the connection, or it has been closed. */
  ended(id: string, outcome: MoveOutcome): void {
    const move = this.moves.get(id);
    if (move === undefined) return;
    const now = performance.now();
    if (outcome === "moved") {
      const kind = this.connectionOf.get(move)?.session.credentials === undefined ? "anonymous" : "login";
      this.window.moved(kind, now - (this.departures.get(move) as number));
      if (this.waiting.size > 0) this.advancedAt = now;
    } else for (const [connection, reason] of this.waiting) if (reason === "balance") this.waiting.delete(connection);
    move.end();
    this.forget(move);
  }

  private forget(move: OutgoingMove): void {
    this.moves.delete(move.id);
    this.moving.delete(this.connectionOf.get(move) as Connection);
    this.departures.delete(move);
    this.active.delete(move);
    this.startMoves();
    this.connections.checkQuiet();
  }

  extend(maxWaitMs: number): number {
    if (this.phase === "cancelled") return 0;
    const forHooks = this.phase === "hurried" && this.departures.size > 0 ? LAST_HOOKS_MS : 0;
    const left = Math.min(this.advancedAt + maxWaitMs + forHooks - performance.now(), maxWaitMs);
    if (left > 0) this.channel.extended();
    return left;
  }

  hurry(): void {
    if (this.phase === "cancelled") return;
    this.phase = "hurried";
    this.advancedAt = performance.now();
    for (const move of [...this.moves.values()]) move.hurry();
  }

  giveUp(): void {
    const left = new Set([...this.departures.keys()].map((move) => this.connectionOf.get(move)));
    if (this.phase !== "cancelled")
      for (const connection of this.connections.all)
        if (!left.has(connection)) this.reportClosed(connection, "drainTimeout");
    this.cancel();
  }

  /** Drains the connections that have not left yet. */
  cancel(): void {
    this.phase = "cancelled";
    this.waiting.clear();
    for (const move of [...this.moves.values()]) {
      if (move.hasDeparted) this.ended(move.id, "lost");
      else move.stay();
    }
    if (this.connections.runtime.draining.aborted)
      for (const connection of [...this.connections.all]) connection.drain();
  }
}
