// Reads the app's own metrics from prom-client, in a form that the trip to the primary keeps.

import { createRequire } from "node:module";
import type { Metric, Sample } from "./definitions.js";

/** prom-client takes any name, and throws only when the workers' values are merged. */
const AGGREGATORS = ["sum", "first", "omit", "average", "min", "max"];

/** The trip is JSON, which has no bigint, Infinity or NaN. */
function portable({ value, labels, metricName }: Sample): Sample {
  return {
    value: Number.isFinite(value) ? value : String(value),
    labels: Object.fromEntries(Object.entries(labels).map(([name, label]) => [name, String(label)])),
    metricName,
  };
}

/** A sum of quantiles means nothing, so each worker's stand alone. An app that names an aggregator has chosen otherwise. */
function byWorker({ type, aggregator, values }: Metric, worker: number): Sample[] {
  if (type !== "summary" || aggregator !== "sum") return values;
  return values.map((sample) => {
    const { labels } = sample;
    const label = "worker" in labels ? "respack_worker" : "worker";
    return "quantile" in labels ? { ...sample, labels: { ...labels, [label]: worker } } : sample;
  });
}

const require = createRequire(import.meta.url);
let promClientPath: string | undefined;

/** A metric that cannot be read is left out, and does not spoil the others. */
export async function readOwnMetrics(
  worker: number,
  complain: (name: string, error: unknown) => void,
): Promise<Metric[]> {
  // An app that has not loaded prom-client has no metrics, and loading it would cost each worker 35 ms.
  promClientPath ??= require.resolve("prom-client");
  if (require.cache[promClientPath] === undefined) return [];
  const { register } = await import("prom-client");
  // Only this way gives the registry's default labels, but one collector that throws fails all of it.
  const all = await register.getMetricsAsJSON().catch(() => undefined);
  const read = register.getMetricsAsArray().map(async ({ name }): Promise<Metric[]> => {
    if (name.startsWith("respack_")) return [];
    try {
      const found = all?.find((each) => each.name === name) ?? (await register.getSingleMetric(name)?.get());
      const metric = found as unknown as Metric;
      if (!AGGREGATORS.includes(metric.aggregator))
        throw new Error(`prom-client has no aggregator "${metric.aggregator}"`);
      return [{ ...metric, values: byWorker(metric, worker).map(portable) }];
    } catch (error) {
      complain(name, error);
      return [];
    }
  });
  return (await Promise.all(read)).flat();
}
