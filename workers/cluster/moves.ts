// The primary's part in moving connections: it passes each from worker to worker.
// A moving socket is sent only once. The worker may have run its unread calls before it died, and they must not run twice.

import type { SocketHandle } from "../../server/connection/transport.js";
import type { MoveOutcome } from "../../server/moves/outcome.js";
import { canMove } from "../../server/moves/snapshot.js";
import { WorkerRebalancer } from "./balance.js";
import type { Deliverable, Handoff } from "./handoff.js";
import type { MoveToPrimary } from "./messages.js";
import type { MoveTally } from "./move-tally.js";
import type { WorkerProcess } from "./worker-process.js";

/** A socket that no worker will take, because the new workers have died, is closed after this long. */
const LONGEST_WAIT_MS = 10_000;

class Move implements Deliverable {
  readonly maySendAgain = false;
  handle: SocketHandle | undefined = undefined;
  to: WorkerProcess | undefined = undefined;
  /** What the old worker has yet to send. */
  awaits: "socket" | "tail" | undefined = "socket";
  readonly pieces: string[] = [];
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
    this.to = worker;
    for (const piece of this.pieces.splice(0)) worker.send({ respack: "arriving", piece });
    worker.send({ respack: "moved-socket", id: this.departure.id }, this.handle);
  }

  release(outcome: string): void {
    this.handle?.close();
    this.handle = undefined;
    if (outcome !== "taken") this.fail(this);
  }
}

export class Moves {
  private readonly moves: Map<string, Move> = new Map();
  private readonly balance: WorkerRebalancer;

  constructor(
    private readonly handoff: Handoff,
    private readonly tally: MoveTally,
  ) {
    this.balance = new WorkerRebalancer(handoff);
  }

  handle(worker: WorkerProcess, message: MoveToPrimary, handle: SocketHandle | undefined): void {
    if (message.respack === "departing") {
      this.moves.set(
        message.id,
        new Move(worker, message, (move) => this.end(move, move.to?.phase === "gone" ? "lost" : "noWorker")),
      );
      return;
    }
    const move = this.moves.get(message.id);
    if (move === undefined) handle?.close();
    else if (message.respack === "arrived") this.end(move, message.outcome);
    else if (message.respack === "piece") move.pieces.push(message.piece);
    else if (message.respack === "tail") this.passTail(move, message.messages);
    else if (message.respack === "leaving-socket") {
      move.handle = handle;
      move.awaits = move.departure.hasTail ? "tail" : undefined;
      this.handoff.deliver(move);
    }
    // Node drops a message whose socket this process has no descriptor for.
    else if (move.awaits === "socket") this.end(move, "lost");
  }

  private passTail(move: Move, messages: string | undefined): void {
    move.awaits = undefined;
    if (move.to === undefined) this.end(move, "lost");
    else move.to.send({ respack: "tail", id: move.departure.id, messages });
  }

  private end(move: Move, outcome: MoveOutcome): void {
    const { id, reason } = move.departure;
    if (!this.moves.delete(id)) return;
    move.isOver = true;
    if (move.to === undefined) move.release("dropped");
    this.tally.count(reason, outcome);
    if (reason === "balance") this.balance.ended(outcome);
    move.from.send({ respack: "move-ended", id, outcome });
  }

  lost(worker: WorkerProcess): void {
    for (const move of [...this.moves.values()]) {
      if (move.to === worker) this.end(move, "lost");
      else if (move.from === worker && move.awaits !== undefined) this.passTail(move, undefined);
    }
  }

  /** To be called each second, with the workers that serve. While a reload is under way, `mayBalance` is false. */
  tick(workers: readonly WorkerProcess[], mayBalance: boolean): void {
    for (const move of [...this.moves.values()])
      if (move.to === undefined && Date.now() - move.since > LONGEST_WAIT_MS) this.end(move, "noWorker");
    this.balance.tick(workers, mayBalance && this.moves.size === 0);
    this.tally.logClosed("balance");
  }
}
