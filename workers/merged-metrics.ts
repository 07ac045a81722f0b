// One set of metrics for the whole cluster, made of each worker's latest report.
// prom-client's own cluster support asks the workers at each scrape, so one blocked worker fails it, and it forgets the dead.

import type { Metric, Sample } from "./metric-list.js";

const keyOf = ({ metricName, labels }: Sample): string => JSON.stringify([metricName, Object.entries(labels).sort()]);

export class MergedMetrics {
  private readonly live: Map<object, Metric[]> = new Map();
  /** The counters and histograms of workers that are gone. */
  private readonly departed: Map<string, { metric: Metric; samples: Map<string, Sample> }> = new Map();

  report(worker: object, metrics: Metric[]): void {
    for (const { values } of metrics) for (const sample of values) sample.value = Number(sample.value);
    this.live.set(worker, metrics);
  }

  /** Keeps a worker's totals, so that no counter falls, and drops its gauges. */
  retire(worker: object): void {
    for (const metric of this.live.get(worker) ?? []) {
      if ((metric.type !== "counter" && metric.type !== "histogram") || metric.aggregator !== "sum") continue;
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
      ...[...this.live.values()].flat(),
      ...extra,
    ];
    const newest = new Map(
      oldestFirst.filter((metric) => metric.values.length > 0).map((metric) => [metric.name, metric]),
    );
    return AggregatorRegistry.aggregate([
      oldestFirst.filter((metric) => fitsWith(metric, newest.get(metric.name) ?? metric)),
    ]).metrics();
  }
}

/** Reloaded code may give one of the app's metrics another type or other buckets, and those cannot be added to the old. */
function fitsWith(a: Metric, b: Metric): boolean {
  if (a.type !== b.type) return false;
  const bounds = ({ values }: Metric): string => [...new Set(values.map((sample) => sample.labels.le))].join();
  return a.type !== "histogram" || a.values.length === 0 || b.values.length === 0 || bounds(a) === bounds(b);
}
