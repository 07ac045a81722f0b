// One set of metrics for the whole cluster, made of each worker's latest report.
// prom-client's own cluster support asks the workers at each scrape, so one blocked worker fails it, and it forgets the dead.

import { type CallCounts, callMetrics } from "./calls.js";
import type { Metric, Sample } from "./definitions.js";

const keyOf = ({ metricName, labels }: Sample): string => JSON.stringify([metricName, Object.entries(labels).sort()]);
const isTotal = ({ type, aggregator }: Metric): boolean =>
  (type === "counter" || type === "histogram") && aggregator === "sum";

/** A total that falls by less than this share of itself has only been rounded differently. */
const ROUNDING = 1e-12;

export class MergedMetrics {
  private readonly live: Map<object, { metrics: Metric[]; calls: Map<string, number[] | null> }> = new Map();
  /** The counters and histograms of workers that are gone. */
  private readonly departed: Map<string, { metric: Metric; samples: Map<string, Sample> }> = new Map();
  /** The totals of the last scrape. */
  private shown: Map<string, number> = new Map();

  report(worker: object, metrics: Metric[], changed: CallCounts = []): void {
    for (const { values } of metrics) for (const sample of values) sample.value = Number(sample.value);
    const calls = this.live.get(worker)?.calls ?? new Map();
    for (const [command, counts] of changed) calls.set(command, counts);
    this.live.set(worker, { metrics, calls });
  }

  private metricsOf(worker: object): Metric[] {
    const latest = this.live.get(worker);
    return latest === undefined ? [] : [...callMetrics([...latest.calls]), ...latest.metrics];
  }

  /** Keeps a worker's totals, so that no counter falls, and drops its gauges. */
  retire(worker: object): void {
    for (const metric of this.metricsOf(worker)) {
      if (!isTotal(metric)) continue;
      const kept = this.departed.get(metric.name);
      const samples = kept !== undefined && fitsWith(kept.metric, metric) ? kept.samples : new Map<string, Sample>();
      for (const sample of metric.values) {
        const key = keyOf(sample);
        samples.set(key, { ...sample, value: Number(sample.value) + Number(samples.get(key)?.value ?? 0) });
      }
      this.departed.set(metric.name, { metric: { ...metric, values: [...samples.values()] }, samples });
    }
    this.live.delete(worker);
  }

  /** The text for Prometheus, with the metrics that the caller adds. */
  async render(extra: Metric[]): Promise<string> {
    const { AggregatorRegistry } = await import("prom-client");
    const oldestFirst = [
      ...[...this.departed.values()].map((kept) => kept.metric),
      ...[...this.live.keys()].flatMap((worker) => this.metricsOf(worker)),
      ...extra,
    ];
    const newest = new Map(
      oldestFirst.filter((metric) => metric.values.length > 0).map((metric) => [metric.name, metric]),
    );
    const summed = AggregatorRegistry.aggregate([
      oldestFirst.filter((metric) => fitsWith(metric, newest.get(metric.name) ?? metric)),
    ]);
    const metrics = (await summed.getMetricsAsJSON()) as unknown as Metric[];
    return (this.steady(metrics) ? AggregatorRegistry.aggregate([metrics]) : summed).metrics();
  }

  /**
   * A worker's end changes the order in which fractions are added, and Prometheus takes even a fall in the last digit
   * for a reset. This puts such totals back to what was last shown, and says whether there were any.
   */
  private steady(metrics: Metric[]): boolean {
    const before = this.shown;
    this.shown = new Map();
    let changed = false;
    for (const { name, values } of metrics.filter(isTotal)) {
      // Buckets are whole numbers.
      for (const sample of values.filter(({ labels }) => labels.le === undefined)) {
        const key = name + keyOf(sample);
        const last = before.get(key) ?? 0;
        const fall = last - Number(sample.value);
        if (fall > 0 && fall < Math.abs(last) * ROUNDING) {
          sample.value = last;
          changed = true;
        }
        this.shown.set(key, Number(sample.value));
      }
    }
    return changed;
  }
}

/** Reloaded code may give one of the app's metrics another type or other buckets, and those cannot be added to the old. */
function fitsWith(a: Metric, b: Metric): boolean {
  if (a.type !== b.type) return false;
  const bounds = ({ values }: Metric): string => [...new Set(values.map((sample) => sample.labels.le))].join();
  return a.type !== "histogram" || a.values.length === 0 || b.values.length === 0 || bounds(a) === bounds(b);
}
