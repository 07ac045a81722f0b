// The primary's part in moving connections: it passes each from worker to worker, and asks for moves when the workers are uneven.
// A moving socket is sent only once. The worker may have run its unread calls before it died, and they must not run twice.

import type { SocketHandle } from "../../server/connection/transport.js";
import { canMove } from "../../server/moves/snapshot.js";
import { type Metric, metric } from "../metrics/definitions.js";
import type { Deliverable, Handoff } from "./handoff.js";
import type { MoveToPrimary } from "./messages.js";
import type { WorkerProcess } from "./worker-process.js";

/** A socket that no worker will take, because the new workers have died, is closed after this long. */
const LONGEST_WAIT_MS = 10_000;
/** The workers are uneven if the fullest has this many times the connections of the emptiest, and two more. */
const UNEVEN = 1.5;

class Move implements Deliverable {
  readonly maySendAgain = false;
  handle: SocketHandle | undefined = undefined;
  to: WorkerProcess | undefined = undefined;
  /** What the old worker has yet to send. */
  awaits: "socket" | "tail" | undefined = "socket";
  isOver = false;
  readonly since: number = Date.now();

  constructor(
    readonly from: WorkerProcess,
    readonly departure: MoveToPrimary & { respack: "departing" },
    private readonly fail: (move: Move) => void,
  ) {}

  get address(): string | undefined {
    return this.isOver ? undefined : this.departure.address;
  }

  get evensTotals(): boolean {
    return this.departure.reason === "balance";
  }

  suits(worker: WorkerProcess): boolean {
    return worker !== this.from && canMove(this.from.moves, worker.moves);
  }

  sendTo(worker: WorkerProcess): void {
    const { id, snapshot } = this.departure;
    this.to = worker;
    worker.send({ respack: "arriving", id, snapshot });
    worker.send({ respack: "moved-socket" }, this.handle);
  }

  release(outcome: string): void {
    this.handle?.close();
    this.handle = undefined;
    if (outcome !== "taken") this.fail(this);
  }
}

export class Moves {
  private readonly moves: Map<string, Move> = new Map();
  private readonly counts = { reload: { moved: 0, closed: 0 }, balance: { moved: 0, closed: 0 } };
  private wasUneven = false;

  constructor(private readonly handoff: Handoff) {}

  handle(worker: WorkerProcess, message: MoveToPrimary, handle: SocketHandle | undefined): void {
    if (message.respack === "departing") {
      this.moves.set(message.id, new Move(worker, message, (move) => this.end(move, "closed")));
      return;
    }
    const move = this.moves.get(message.id);
    if (move === undefined) handle?.close();
    else if (message.respack === "arrived") this.end(move, message.isServed ? "moved" : "closed");
    else if (message.respack === "tail") this.passTail(move, message.messages);
    else if (message.respack === "leaving-socket") {
      move.handle = handle;
      move.awaits = move.departure.hasTail ? "tail" : undefined;
      this.handoff.deliver(move);
    }
    // Node drops a message whose socket this process has no descriptor for.
    else if (move.awaits === "socket") this.end(move, "closed");
  }

  private passTail(move: Move, messages: string | undefined): void {
    move.awaits = undefined;
    if (move.to === undefined) this.end(move, "closed");
    else move.to.send({ respack: "tail", id: move.departure.id, messages });
  }

  private end(move: Move, outcome: "moved" | "closed"): void {
    const { id, reason } = move.departure;
    if (!this.moves.delete(id)) return;
    move.isOver = true;
    if (move.to === undefined) move.release("dropped");
    this.counts[reason][outcome]++;
    move.from.send({ respack: "move-ended", id });
  }

  lost(worker: WorkerProcess): void {
    for (const move of [...this.moves.values()]) {
      if (move.to === worker) this.end(move, "closed");
      else if (move.from === worker && move.awaits !== undefined) this.passTail(move, undefined);
    }
  }

  /** To be called each second, with the workers that serve. While a reload is under way, `mayBalance` is false. */
  tick(workers: readonly WorkerProcess[], mayBalance: boolean): void {
    for (const move of [...this.moves.values()])
      if (move.to === undefined && Date.now() - move.since > LONGEST_WAIT_MS) this.end(move, "closed");
    const totals = workers.map((worker) => this.handoff.totalOf(worker));
    const [least, most] = [Math.min(...totals), Math.max(...totals)];
    const isUneven = mayBalance && this.moves.size === 0 && most >= least + 2 && most > least * UNEVEN;
    // Connections that come and go make the workers uneven for a moment.
    if (isUneven && this.wasUneven) this.balance(workers, totals);
    this.wasUneven = isUneven && !this.wasUneven;
  }

  private balance(workers: readonly WorkerProcess[], totals: number[]): void {
    const mean = totals.reduce((sum, total) => sum + total) / totals.length;
    let wanted = totals.reduce((sum, total) => sum + Math.max(0, Math.floor(mean) - total), 0) || 1;
    for (const i of [...totals.keys()].sort((a, b) => totals[b] - totals[a])) {
      const count = Math.min(wanted, Math.max(totals[i] - Math.ceil(mean), totals[i] > mean ? 1 : 0));
      if (count === 0 || !workers.every((other) => canMove(workers[i].moves, other.moves))) continue;
      wanted -= count;
      this.handoff.noteSender(workers[i]);
      workers[i].send({ respack: "give", count });
    }
  }

  get metric(): Metric {
    const samples = Object.entries(this.counts).flatMap(([reason, outcomes]) =>
      Object.entries(outcomes).map(([outcome, value]) => ({ value, labels: { reason, outcome } })),
    );
    return metric("connection_moves_total", samples);
  }
}
