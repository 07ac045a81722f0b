// Counts how moves end, for the metrics and for the log.

import type { Logger } from "../../server/define/log.js";
import { CLOSE_CAUSES, type CloseCause, type MoveOutcome } from "../../server/moves/outcome.js";
import type { MoveReason } from "../../server/moves/snapshot.js";
import { type Metric, metric } from "../metrics/definitions.js";

export class MoveTally {
  private readonly counts = { reload: { moved: 0, closed: 0 }, balance: { moved: 0, closed: 0 } };
  private readonly unlogged: Record<MoveReason, Map<CloseCause, number>> = { reload: new Map(), balance: new Map() };

  constructor(private readonly log: Logger) {}

  count(reason: MoveReason, outcome: MoveOutcome): void {
    this.counts[reason][outcome === "moved" ? "moved" : "closed"]++;
    if (outcome !== "moved") this.unlogged[reason].set(outcome, (this.unlogged[reason].get(outcome) ?? 0) + 1);
  }

  /** Logs one line for each cause for which connections have been closed since the last time. */
  logClosed(reason: MoveReason): void {
    const closer = reason === "reload" ? "The reload" : "Evening the workers out";
    for (const [cause, closed] of this.unlogged[reason]) {
      const what = closed === 1 ? "1 connection" : `${closed} connections`;
      this.log.warn({ closed }, `${closer} closed ${what}, because ${CLOSE_CAUSES[cause]}.`);
    }
    this.unlogged[reason].clear();
  }

  get metric(): Metric {
    const samples = Object.entries(this.counts).flatMap(([reason, outcomes]) =>
      Object.entries(outcomes).map(([outcome, value]) => ({ value, labels: { reason, outcome } })),
    );
    return metric("connection_moves_total", samples);
  }
}
