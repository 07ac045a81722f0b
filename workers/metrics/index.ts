// respack/metrics: prom-client's own classes. What is made from them appears on /metrics, merged across workers.

export { Counter, Gauge, Histogram } from "prom-client";
