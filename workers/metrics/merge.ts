// One set of metrics for the whole cluster, made of each worker's latest report.
// prom-client's own cluster support asks the workers at each scrape, so one blocked worker fails it, and it forgets the dead.

import { addCounts, type CallCounts, callMetrics, durationText } from "./calls.js";
import type { Metric, Sample } from "./definitions.js";

const keyOf = ({ metricName, labels }: Sample): string => JSON.stringify([metricName, Object.entries(labels).sort()]);
const isTotal = ({ type, aggregator }: Metric): boolean => type !== "gauge" && aggregator === "sum";
const isQuantile = ({ type }: Metric, { labels }: Sample): boolean => type === "summary" && "quantile" in labels;

/** A total that falls by less than this share of itself has only been rounded differently. */
const ROUNDING = 1e-12;

let promClient: Promise<typeof import("prom-client")> | undefined;

/** Loading the package takes 35 ms, so it waits until it is needed. It is looked up only once, since its folder may be removed. */
export const loadPromClient = (): Promise<typeof import("prom-client")> => (promClient ??= import("prom-client"));

export class MergedMetrics {
  private readonly live: Map<object, { metrics: Metric[]; calls: Map<string, number[] | null> }> = new Map();
  /** The counters and histograms of workers that are gone. */
  private readonly departed: Map<string, { metric: Metric; samples: Map<string, Sample> }> = new Map();
  private readonly departedCalls: Map<string, number[] | null> = new Map();
  /** The totals of the last scrape. */
  private shown: Map<string, number> = new Map();

  report(worker: object, metrics: Metric[], changed: CallCounts = []): void {
    for (const { values } of metrics) for (const sample of values) sample.value = Number(sample.value);
    const calls = this.live.get(worker)?.calls ?? new Map();
    for (const [command, counts] of changed) calls.set(command, counts);
    this.live.set(worker, { metrics, calls });
  }

  /** Keeps a worker's totals, so that no counter falls, and drops its gauges and quantiles. */
  retire(worker: object): void {
    const { metrics = [], calls = [] } = this.live.get(worker) ?? {};
    addCounts(this.departedCalls, calls);
    for (const metric of metrics.filter(isTotal)) {
      const kept = this.departed.get(metric.name);
      const samples = kept !== undefined && fitsWith(kept.metric, metric) ? kept.samples : new Map<string, Sample>();
      for (const sample of metric.values.filter((each) => !isQuantile(metric, each))) {
        const key = keyOf(sample);
        samples.set(key, { ...sample, value: Number(sample.value) + Number(samples.get(key)?.value ?? 0) });
      }
      this.departed.set(metric.name, { metric: { ...metric, values: [...samples.values()] }, samples });
    }
    this.live.delete(worker);
  }

  /** The text for Prometheus, with the metrics that the caller adds. */
  async render(extra: Metric[]): Promise<string> {
    const { AggregatorRegistry } = await loadPromClient();
    // The raw counts are added first, so that a scrape costs the same however many workers there are.
    const calls = new Map(this.departedCalls);
    for (const report of this.live.values()) addCounts(calls, report.calls);
    const oldestFirst = [
      ...(calls.size + this.live.size > 0 ? callMetrics([...calls]) : []),
      ...[...this.departed.values()].map((kept) => kept.metric),
      ...withNewestQuantiles([...this.live.values()].flatMap((report) => report.metrics)),
      ...extra,
    ];
    const newest = new Map(
      oldestFirst.filter((metric) => metric.values.length > 0).map((metric) => [metric.name, metric]),
    );
    const summed = AggregatorRegistry.aggregate([
      oldestFirst.filter((metric) => fitsWith(metric, newest.get(metric.name) ?? metric)),
    ]);
    const metrics = (await summed.getMetricsAsJSON()) as unknown as Metric[];
    const text = await (this.steady(metrics) ? AggregatorRegistry.aggregate([metrics]) : summed).metrics();
    return `${text}\n${durationText([...calls])}`;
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
      for (const sample of values.filter(({ labels }) => labels.le === undefined && labels.quantile === undefined)) {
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

/** In a reload, two workers have the same number for a while. Their quantiles cannot be added, so the newer worker's count. */
function withNewestQuantiles(oldestFirst: Metric[]): Metric[] {
  const seen = new Set<string>();
  const isFirst = (key: string): boolean => !seen.has(key) && Boolean(seen.add(key));
  const newest = (metric: Metric): Metric => ({
    ...metric,
    values: metric.values.filter((sample) => !isQuantile(metric, sample) || isFirst(metric.name + keyOf(sample))),
  });
  return oldestFirst
    .toReversed()
    .map((metric) => (metric.type === "summary" && isTotal(metric) ? newest(metric) : metric))
    .reverse();
}

/** Reloaded code may give one of the app's metrics another type or other buckets, and those cannot be added to the old. */
function fitsWith(a: Metric, b: Metric): boolean {
  if (a.type !== b.type) return false;
  const bounds = ({ values }: Metric): string => [...new Set(values.map((sample) => sample.labels.le))].join();
  return a.type !== "histogram" || a.values.length === 0 || b.values.length === 0 || bounds(a) === bounds(b);
}
