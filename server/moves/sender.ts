// Chooses which of a worker's connections move, and when: all of them in a reload, and some to even the workers out.

import type { Connection } from "../connection/connection.js";
import type { Connections, Mover } from "../connections.js";
import { hasConnectionState } from "../define/app.js";
import { type OutgoingEvents, OutgoingMove } from "./outgoing.js";
import type { MoveReason } from "./snapshot.js";

/** The next worker runs the app's hooks for each connection. So only this many are held up at a time, and the others are served meanwhile. */
const MOST_AT_ONCE = 16;
/** A connection this young is likely to make one call and close. It is neither closed before that call, nor worth moving for balance. */
const YOUNG_MS = 1000;
const POLL_MS = 50;

export class Sender implements Mover, OutgoingEvents {
  /** Set for a reload: whether the new workers can take connections over. */
  canMove = false;
  private readonly waiting: Map<Connection, MoveReason> = new Map();
  private readonly moves: Map<string, OutgoingMove> = new Map();
  /** The moves that count towards `MOST_AT_ONCE`. */
  private readonly active: Set<OutgoingMove> = new Set();
  private readonly taken: WeakSet<Connection> = new WeakSet();
  private readonly unmovable: WeakSet<Connection> = new WeakSet();
  private readonly problems: Set<string> = new Set();
  private isCancelled = false;

  constructor(
    private readonly connections: Connections,
    private readonly channel: Pick<OutgoingEvents, "departed" | "tail">,
  ) {}

  get isBusy(): boolean {
    return this.moves.size > 0;
  }

  take(connection: Connection): void {
    const { session, transport, runtime } = connection;
    this.taken.add(connection);
    // A move for balance is under way. If the connection stays after all, it is taken again.
    if (connection.onProgress !== undefined) return;
    this.waiting.delete(connection);
    // Our client opens another connection without any pause, and so also learns the new code's commands.
    const reconnects = session.multiplexed && !session.isPinned && !hasConnectionState(runtime.app);
    if (!this.canMove || reconnects || !transport.canDetach || this.unmovable.has(connection))
      this.drainWhenOld(connection);
    else {
      this.waiting.set(connection, "reload");
      this.startMoves();
    }
  }

  private drainWhenOld(connection: Connection): void {
    const { runtime, session, openedAt, phase } = connection;
    const isYoung = runtime.load.readClock() - openedAt < Math.min(YOUNG_MS, runtime.settings.drainTimeout / 2);
    if (isYoung && phase === "open" && !session.multiplexed && !this.isCancelled)
      setTimeout(() => this.drainWhenOld(connection), POLL_MS);
    else connection.drain();
  }

  /** Moves up to `count` connections to other workers. A client that spreads its own connections is moved last. */
  give(count: number): void {
    const { all, runtime } = this.connections;
    if (this.isBusy || runtime.draining.aborted) return;
    const now = runtime.load.readClock();
    const movable = [...all].filter(
      (each) =>
        each.transport.canDetach && now - each.openedAt > YOUNG_MS && !each.hasCursors && !this.unmovable.has(each),
    );
    // The order is random, so that a connection which is always busy does not keep the others from being tried.
    const ranked = movable.map((each) => ({ each, rank: Math.random() + (each.session.multiplexed ? 0.9 : 0) }));
    for (const { each } of ranked.sort((a, b) => a.rank - b.rank).slice(0, count)) this.waiting.set(each, "balance");
    this.startMoves();
  }

  private startMoves(most = MOST_AT_ONCE): void {
    for (const [connection, reason] of this.waiting) {
      if (this.active.size >= most) return;
      this.waiting.delete(connection);
      if (connection.phase !== "open") continue;
      const move = new OutgoingMove(connection, reason, this);
      this.moves.set(move.id, move);
      this.active.add(move);
    }
  }

  departed: OutgoingEvents["departed"] = (departure) => this.channel.departed(departure);
  tail: OutgoingEvents["tail"] = (id, messages) => this.channel.tail(id, messages);

  delayed(move: OutgoingMove): void {
    this.active.delete(move);
    this.startMoves();
  }

  stayed(move: OutgoingMove, problem?: string): void {
    const { connection } = move;
    if (problem !== undefined) {
      this.unmovable.add(connection);
      if (!this.problems.has(problem))
        connection.runtime.log.warn(
          `A connection cannot move to another worker, and is closed in a reload: ${problem}.`,
        );
      this.problems.add(problem);
    }
    this.forget(move);
    if (!this.taken.has(connection)) return;
    if (move.reason === "balance" && !this.isCancelled) this.take(connection);
    else connection.drain();
  }

  /** The next worker serves the connection, or it has been closed. */
  ended(id: string): void {
    const move = this.moves.get(id);
    move?.end();
    if (move !== undefined) this.forget(move);
  }

  private forget(move: OutgoingMove): void {
    this.moves.delete(move.id);
    this.delayed(move);
    this.connections.checkQuiet();
  }

  hurry(): void {
    this.startMoves(Number.POSITIVE_INFINITY);
    for (const move of [...this.moves.values()]) move.hurry();
  }

  cancel(): void {
    this.isCancelled = true;
    this.canMove = false;
    this.waiting.clear();
    for (const move of [...this.moves.values()]) {
      if (move.hasDeparted) this.ended(move.id);
      else move.stay();
    }
    if (this.connections.runtime.draining.aborted)
      for (const connection of [...this.connections.all]) connection.drain();
  }
}
