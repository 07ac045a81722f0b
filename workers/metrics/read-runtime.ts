// Reads one worker's totals: the runtime's from its counters, and the app's own from prom-client.

import { errorFields } from "../../protocol/error-fields.js";
import type { AppHost } from "../app-host.js";
import { within } from "../within.js";
import { type CallCounts, changedCounts, waitMetric } from "./calls.js";
import { type Metric, metric } from "./definitions.js";
import { readOwnMetrics } from "./read-app.js";

/** A worker reports this often, which is also how the primary knows that it is not stuck. */
export const REPORT_MS = 1000;
/** A stall stays in the lag gauge for this many reports, so that a scrape every 15 s cannot miss it. */
const LAG_REPORTS = 15;

export interface Report {
  metrics: Metric[];
  calls: CallCounts;
}

export class WorkerMetrics {
  private lags: number[] = [];
  private readonly changedCounts: () => CallCounts;
  private own: Metric[] = [];
  private reading: Promise<void> | undefined = undefined;
  private readonly complained: Set<string> = new Set();

  constructor(
    private readonly host: AppHost,
    private readonly slot: number,
  ) {
    this.changedCounts = changedCounts(host.commands);
  }

  /** Each report must reach the primary, and in order, since it holds only the counts that have changed. */
  async read(): Promise<Report> {
    // An app's collector that hangs must not hold the runtime's figures back.
    this.reading ??= this.readOwn().finally(() => {
      this.reading = undefined;
    });
    await within(REPORT_MS / 4, this.reading);
    return { metrics: [...this.readRuntime(), ...this.own], calls: this.changedCounts() };
  }

  private async readOwn(): Promise<void> {
    this.own = await readOwnMetrics(this.slot, (metric, error) => {
      if (this.complained.has(metric)) return;
      this.complained.add(metric);
      this.host.runtime.log.error(
        { metric, error: errorFields(error) },
        "One of the app's own metrics cannot be read.",
      );
    });
  }

  private readRuntime(): Metric[] {
    const { runtime, connections, offload } = this.host;
    const { counters, load } = runtime;
    this.lags = [...this.lags.slice(1 - LAG_REPORTS), load.takeLag()];
    const worker = { worker: this.slot };
    const memory = process.memoryUsage();
    const cpu = process.cpuUsage();
    return [
      metric("calls_in_flight", load.inFlight),
      metric("calls_queued", connections.scheduler.length),
      waitMetric(counters),
      metric(
        "calls_shed_total",
        Object.entries(counters.shed).map(([reason, value]) => ({ value, labels: { reason } })),
      ),
      metric(
        "calls_overloaded_total",
        [...counters.overloads].map(([reason, value]) => ({ value, labels: { reason } })),
      ),
      metric(
        "refusals_total",
        [...counters.refusals].map(([reason, value]) => ({ value, labels: { reason } })),
      ),
      metric("received_bytes_total", counters.bytesIn),
      metric("sent_bytes_total", counters.bytesOut),
      metric("connections", connections.size, worker),
      metric("connections_total", counters.connections),
      metric("streams", counters.streams),
      metric("offload_running", offload.running),
      metric("offload_queued", offload.queued),
      metric("cpu_seconds_total", (cpu.user + cpu.system) / 1e6, worker),
      metric("event_loop_lag_seconds", Math.max(...this.lags) / 1000, worker),
      metric("memory_resident_bytes", memory.rss, worker),
      metric("memory_heap_bytes", memory.heapUsed, worker),
      metric("memory_held_bytes", runtime.memory.total.bytes, worker),
    ];
  }
}
