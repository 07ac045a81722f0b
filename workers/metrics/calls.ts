// The metrics of calls. A worker reports only the raw counts that have changed, and they become samples at a scrape.
// Samples for 300 commands, made and sent every second, took 8% of a core on an idle server.

import {
  BOUNDS_US,
  type Counted,
  type Counters,
  countsOf,
  OUTCOMES,
  WAIT_BOUNDS_MS,
} from "../../server/runtime/counters.js";
import { type Metric, metric, type Sample } from "./definitions.js";

/** Commands with their raw counts, which are null before a command's first call. */
export type CallCounts = [command: string, counts: number[] | null][];

/** The outcomes that `respack_command_faults_total` counts. */
const FAULTS = (["unexpected_error", "reply_too_large", "deadline_exceeded", "dependency_failed"] as const).map(
  (outcome) => OUTCOMES.indexOf(outcome),
);

/** Gives the commands that have been called since it was last asked. The first time, it gives all of them. */
export function changedCounts(commands: readonly Counted[]): () => CallCounts {
  const reported = new Map<Counted, number>();
  return () => {
    const changed: CallCounts = [];
    for (const command of commands) {
      const { name, counts } = command;
      let calls = 0;
      if (counts !== undefined) for (let i = 0; i < OUTCOMES.length; i++) calls += counts[i];
      if (reported.get(command) === calls) continue;
      reported.set(command, calls);
      changed.push([name, counts === undefined ? null : [...counts]]);
    }
    return changed;
  };
}

/**
 * Prometheus's `rate` misses whatever a series had counted before its first scrape, so alerts need series that start at zero.
 * A zero for each command with each outcome would be too many, so the two margins of that table start at zero instead.
 */
function errorMetrics(commands: CallCounts): Metric[] {
  const faults = commands.map(([command, raw]) => ({
    value: FAULTS.reduce((sum, outcome) => sum + (raw?.[outcome] ?? 0), 0),
    labels: { command },
  }));
  const errors = OUTCOMES.map((outcome, i) => ({
    value: commands.reduce((sum, [, raw]) => sum + (raw?.[i] ?? 0), 0),
    labels: { outcome },
  })).filter(({ labels }) => labels.outcome !== "ok");
  return [metric("call_errors_total", errors), metric("command_faults_total", faults)];
}

/** Adds the counts of `more` to `totals`. */
export function addCounts(totals: Map<string, number[] | null>, more: Iterable<CallCounts[0]>): void {
  for (const [command, counts] of more) {
    const known = totals.get(command);
    totals.set(command, known && counts ? known.map((count, i) => count + counts[i]) : (known ?? counts));
  }
}

export function callMetrics(commands: CallCounts): Metric[] {
  const calls = commands.flatMap(([command, raw]) =>
    (raw ? countsOf(raw).outcomes : [0]).flatMap((value, i) =>
      value > 0 || i === 0 ? { value, labels: { command, outcome: OUTCOMES[i] } } : [],
    ),
  );
  return [metric("calls_total", calls), ...errorMetrics(commands)];
}

const BOUND_LABELS = [...BOUNDS_US.map((us) => us / 1e6), "+Inf"].map((bound) => `,le="${bound}"} `);

/** The histogram of durations, as Prometheus reads it. prom-client took 170 ms to merge and write that of 300 commands. */
export function durationText(commands: CallCounts): string {
  const { name, help, type } = metric("call_duration_seconds", []);
  const lines = [`# HELP ${name} ${help}`, `# TYPE ${name} ${type}`];
  for (const [command, raw] of commands) {
    if (raw === null) continue;
    const { buckets, seconds } = countsOf(raw);
    const labels = `{command="${command.replace(/["\\]/g, "\\$&").replaceAll("\n", "\\n")}"`;
    let total = 0;
    for (const [i, count] of buckets.entries()) {
      total += count;
      lines.push(`${name}_bucket${labels}${BOUND_LABELS[i]}${total}`);
    }
    lines.push(`${name}_sum${labels}} ${seconds}`, `${name}_count${labels}} ${total}`);
  }
  return `${lines.join("\n")}\n`;
}

export function waitMetric({ waits, waitedMs }: Counters): Metric {
  const name = "respack_queue_wait_seconds";
  let total = 0;
  const buckets = Array.from(waits, (count, i): Sample => {
    total += count;
    return {
      metricName: `${name}_bucket`,
      value: total,
      labels: { le: i < WAIT_BOUNDS_MS.length ? WAIT_BOUNDS_MS[i] / 1000 : "+Inf" },
    };
  });
  return metric("queue_wait_seconds", [
    ...buckets,
    { metricName: `${name}_sum`, value: waitedMs / 1000, labels: {} },
    { metricName: `${name}_count`, value: total, labels: {} },
  ]);
}
