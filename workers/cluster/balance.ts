// Asks for moves when the workers are uneven. Being even is worth no connection, so one move is tried before the others.

import type { MoveOutcome } from "../../server/moves/outcome.js";
import { canMove } from "../../server/moves/snapshot.js";
import type { Handoff } from "./handoff.js";
import type { WorkerProcess } from "./worker-process.js";

/** The workers are uneven if the fullest has this many times the connections of the emptiest, and two more. */
const UNEVEN = 1.5;
/** A move that went well vouches for further moves for this long. */
const TRUST_MS = 3000;
/** After a move has cost a connection, the workers stay as they are for this long. */
const BACK_OFF_MS = 600_000;

export class WorkerRebalancer {
  private wasUneven = false;
  private trustedUntil = 0;
  private backsOffUntil = 0;

  constructor(
    private readonly handoff: Handoff,
    private readonly now: () => number = () => performance.now(),
    private readonly random: () => number = Math.random,
  ) {}

  /** A move for balance has ended. */
  ended(outcome: MoveOutcome): void {
    this.trustedUntil = outcome === "moved" ? this.now() + TRUST_MS : 0;
    if (outcome !== "moved") this.backsOffUntil = this.now() + BACK_OFF_MS;
  }

  /** To be called each second, with the workers that serve. */
  tick(workers: readonly WorkerProcess[], mayBalance: boolean): void {
    const totals = workers.map((worker) => this.handoff.totalOf(worker));
    const [least, most] = [Math.min(...totals), Math.max(...totals)];
    const isUneven = mayBalance && this.now() >= this.backsOffUntil && most >= least + 2 && most > least * UNEVEN;
    const isTrial = this.now() >= this.trustedUntil;
    // Connections that come and go make the workers uneven for a moment.
    if (isUneven && this.wasUneven) this.askForMoves(workers, totals, isTrial);
    this.wasUneven = isUneven && (isTrial || !this.wasUneven);
  }

  private askForMoves(workers: readonly WorkerProcess[], totals: number[], isTrial: boolean): void {
    const mean = totals.reduce((sum, total) => sum + total) / totals.length;
    let wanted = isTrial ? 1 : totals.reduce((sum, total) => sum + Math.max(0, Math.floor(mean) - total), 0) || 1;
    // A trial falls to any of the full workers, since the fullest may have no connection that can move.
    const ranks = isTrial ? totals.map((total) => (total > mean + 0.5 ? this.random() : -1)) : totals;
    for (const i of [...totals.keys()].sort((a, b) => ranks[b] - ranks[a])) {
      const count = Math.min(wanted, Math.max(totals[i] - Math.ceil(mean), totals[i] > mean ? 1 : 0));
      if (count === 0 || !workers.every((other) => canMove(workers[i].moves, other.moves))) continue;
      wanted -= count;
      this.handoff.noteSender(workers[i]);
      workers[i].send({ respack: "give", count });
    }
  }
}
