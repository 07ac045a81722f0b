// respack top: rates and percentiles by command, from the differences between scrapes of /metrics.

import { setTimeout as delay } from "node:timers/promises";
import { explain } from "../../protocol/error-fields.js";
import { printable, SetupError } from "../../protocol/errors.js";
import { duration } from "../../server/settings/kinds.js";
import { type Program, parseFlags } from "../flags.js";
import { exitQuietlyOnClosedPipe } from "../output.js";

const PROGRAM: Program = {
  name: "top",
  usage: "[flags]\n\nShows live rates and latency percentiles by command.",
  flags: {
    metricsUrl: { placeholder: "URL", help: "The server's metrics. Default: http://127.0.0.1:9464." },
    interval: { placeholder: "TIME", help: "The time between screens. Default: 2s." },
    once: { help: "Print one screen, and exit." },
  },
};

interface Series {
  name: string;
  labels: Record<string, string>;
  value: number;
}

/** Each series by its name and labels, and when they were read. */
type Scrape = { series: Map<string, Series>; at: number };

async function scrape(url: URL): Promise<Scrape> {
  let text: string;
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(5000), redirect: "error" });
    text = await response.text();
  } catch (error) {
    throw new SetupError(
      `${url.origin} cannot be read (${explain((error as Error).cause ?? error)}). Check that the server runs, or pass --metrics-url.`,
    );
  }
  const series = new Map<string, Series>();
  for (const [, name, braces = "", value] of text.matchAll(/^respack_(\w+)(\{.*\})? (\S+)$/gm)) {
    const pairs = [...braces.matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/g)].map(([, key, raw]) => [
      key,
      raw.replace(/\\(.)/g, "$1"),
    ]);
    series.set(name + braces, { name, labels: Object.fromEntries(pairs), value: Number(value) });
  }
  if (series.size === 0)
    throw new SetupError(`${url.origin} has no metrics of respack. Pass the server's metrics port in --metrics-url.`);
  return { series, at: performance.now() };
}

/** The value below which `share` of the calls lie, taking them to be spread evenly within their bucket. */
function percentile(buckets: Series[], share: number): number | undefined {
  const sorted = buckets
    .map(({ labels, value }) => ({ bound: Number(labels.le.replace("Inf", "Infinity")), value }))
    .sort((a, b) => a.bound - b.bound);
  const wanted = (sorted.at(-1)?.value ?? 0) * share;
  if (wanted === 0) return undefined;
  const i = sorted.findIndex(({ value }) => value >= wanted);
  const below = sorted[i - 1] ?? { bound: 0, value: 0 };
  if (!Number.isFinite(sorted[i].bound)) return below.bound;
  return below.bound + ((sorted[i].bound - below.bound) * (wanted - below.value)) / (sorted[i].value - below.value);
}

function time(seconds: number | undefined): string {
  if (seconds === undefined) return "-";
  const [amount, unit] = seconds < 1e-3 ? [seconds * 1e6, "µs"] : seconds < 1 ? [seconds * 1e3, "ms"] : [seconds, "s"];
  return `${amount.toFixed(amount < 100 ? 1 : 0)} ${unit}`;
}

const number = (n: number): string => n.toLocaleString("en-US", { maximumFractionDigits: n < 100 ? 1 : 0 });
const sum = (series: Series[]): number => series.reduce((total, { value }) => total + value, 0);

function screenOf(before: Scrape, now: Scrape): string[] {
  const seconds = (now.at - before.at) / 1000;
  const named = (name: string): Series[] => [...now.series.values()].filter((each) => each.name === name);
  const rates = (name: string): Series[] =>
    [...now.series].flatMap(([key, each]) =>
      each.name === name
        ? { ...each, value: Math.max(0, each.value - (before.series.get(key)?.value ?? 0)) / seconds }
        : [],
    );
  const calls = rates("calls_total");
  const buckets = rates("call_duration_seconds_bucket");
  const rows = [...new Set(calls.map(({ labels }) => labels.command))]
    .map((command) => ({ command, own: calls.filter(({ labels }) => labels.command === command) }))
    .sort((a, b) => sum(b.own) - sum(a.own))
    .map(({ command, own }) => {
      const times = buckets.filter(({ labels }) => labels.command === command);
      const errors = sum(own.filter(({ labels }) => labels.outcome !== "ok"));
      return [
        printable(command, 40),
        number(sum(own)),
        number(errors),
        ...[0.5, 0.95, 0.99].map((share) => time(percentile(times, share))),
      ];
    });
  const table = [["command", "calls/s", "errors/s", "p50", "p95", "p99"], ...rows];
  const width = Math.max(...table.map(([command]) => command.length));
  const lag = Math.max(0, ...named("event_loop_lag_seconds").map(({ value }) => value));
  return [
    `workers ${sum(named("workers"))}   connections ${number(sum(named("connections")))}   in flight ${number(sum(named("calls_in_flight")))}   ` +
      `memory ${number(sum(named("memory_resident_bytes")) / 2 ** 20)} MiB   lag ${time(lag)}`,
    `calls/s ${number(sum(calls))}   refusals/s ${number(sum(rates("refusals_total")))}   cpu ${number(sum(rates("cpu_seconds_total")) * 100)}%`,
    `queued ${number(sum(named("calls_queued")))}   wait p99 ${time(percentile(rates("queue_wait_seconds_bucket"), 0.99))}   shed/s ${number(sum(rates("calls_shed_total")))}`,
    "",
    ...table.map(([command, ...cells]) => command.padEnd(width) + cells.map((cell) => cell.padStart(11)).join("")),
  ];
}

export async function run(args: string[]): Promise<void> {
  const parsed = parseFlags(PROGRAM, args);
  if (parsed === undefined) return;
  const { metricsUrl: url = "http://127.0.0.1:9464", interval = "2s", once } = parsed.values;
  const kind = duration(1);
  const pause = kind.parse(interval);
  if (pause === undefined) throw new SetupError(`--interval must be ${kind.expected}.`);
  if (!URL.canParse(url) || !/^https?:/.test(url))
    throw new SetupError("--metrics-url is the metrics address, such as http://127.0.0.1:9464.");
  exitQuietlyOnClosedPipe();
  const target = new URL("/metrics", url);
  for (let before = await scrape(target); ; ) {
    await delay(pause);
    const now = await scrape(target);
    const lines = screenOf(before, now);
    if (once === "true") return console.log(lines.join("\n"));
    console.log(
      process.stdout.isTTY
        ? `\x1b[H\x1b[J${lines.slice(0, process.stdout.rows - 1).join("\n")}`
        : `${lines.join("\n")}\n`,
    );
    before = now;
  }
}
