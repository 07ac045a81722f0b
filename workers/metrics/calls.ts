// The metrics of calls. A worker reports only the raw counts that have changed, and they become samples at a scrape.
// Samples for 300 commands, made and sent every second, took 8% of a core on an idle server.

import {
  BUCKETS,
  type Counted,
  type Counters,
  countsOf,
  OUTCOMES,
  WAIT_BOUNDS_MS,
} from "../../server/runtime/counters.js";
import { type Metric, metric, type Sample } from "./definitions.js";

/** Commands with their raw counts, which are null before a command's first call. */
export type CallCounts = [command: string, counts: number[] | null][];

const DURATION = "respack_call_duration_seconds";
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

export function callMetrics(commands: CallCounts): Metric[] {
  const calls: Sample[] = [];
  const durations: Sample[] = [];
  for (const [command, raw] of commands) {
    const counts = raw && countsOf(raw);
    for (const [i, value] of (counts?.outcomes ?? [0]).entries())
      if (value > 0 || i === 0) calls.push({ value, labels: { command, outcome: OUTCOMES[i] } });
    if (counts === null) continue;
    let total = 0;
    for (const [i, count] of counts.buckets.entries()) {
      total += count;
      durations.push({
        metricName: `${DURATION}_bucket`,
        value: total,
        labels: { command, le: i < BUCKETS ? 2 ** i / 1e6 : "+Inf" },
      });
    }
    durations.push({ metricName: `${DURATION}_sum`, value: counts.seconds, labels: { command } });
    durations.push({ metricName: `${DURATION}_count`, value: total, labels: { command } });
  }
  return [metric("calls_total", calls), ...errorMetrics(commands), metric("call_duration_seconds", durations)];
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
