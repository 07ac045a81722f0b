// What a run's latency figures come to: a few sentences, and the figures for the opening chart and for the README.

import { RATE } from "../run.js";
import { IOREDIS, P50, P99 } from "../suites/latency.js";
import { type Cell, nameOf, number, type Results, tablesOf } from "./results.js";

/** One metric in one scenario, for every subject. */
export interface Panel {
  scenario: string;
  metric: string;
  cells: Cell[];
}

function panelsOf(results: Results, suiteName: string, metrics: string[]): Panel[] {
  const suite = results.suites.find(({ name, byScenario }) => name === suiteName && byScenario);
  return (suite ? tablesOf(results, suite) : [])
    .filter(({ metric }) => metrics.includes(metric))
    .flatMap(({ metric, rows }) =>
      rows.map(({ scenario, cells }) => ({ scenario, metric, cells: cells.filter((cell) => cell !== undefined) })),
    );
}

/** The echo's p50 in each scenario, and then its p99. */
export const headlinePanelsOf = (results: Results): Panel[] => panelsOf(results, "latency", [P50, P99]);

export const percentileOf = ({ metric }: Panel): string => metric.split(" ")[0];

/** respack with its own client, and the quickest of the other frameworks. */
function duelOf({ cells }: Panel): [own: Cell, peer: Cell] | undefined {
  const own = cells.find(({ subject }) => subject === "respack");
  const [peer] = cells.filter((cell) => cell !== own && cell.subject !== IOREDIS).sort((a, b) => a.median - b.median);
  return own && peer && [own, peer];
}

export function summaryOf(results: Results): string[] {
  const lines: string[] = [];
  const losses: string[] = [];
  for (const [suite, prefix] of [
    ["latency", "Echo, "],
    ["calls", ""],
  ]) {
    for (const panel of panelsOf(results, suite, [P50, "p90 µs", P99])) {
      const [own, peer] = duelOf(panel) ?? [];
      if (own === undefined || peer === undefined) continue;
      const versus = `${number(own.median)} µs against ${number(peer.median)} µs for ${nameOf(peer.subject)}`;
      if (panel.metric === P50) lines.push(`${prefix}${panel.scenario}: ${versus}.`);
      if (own.median > peer.median) losses.push(`${prefix}${panel.scenario}, ${percentileOf(panel)}: ${versus}.`);
    }
  }
  if (lines.length === 0) return [];
  const verdict =
    losses.length === 0
      ? ["No peer was quicker at p50, p90 or p99."]
      : ["respack was slower than a peer here:", ...losses.map((loss) => `- ${loss}`)];
  return ["respack's median latency, against the quickest peer's:", ...lines.map((line) => `- ${line}`), ...verdict];
}

/** The README's table. It has the subjects that were measured in every scenario, so that no cell is empty. */
export function headlineGridOf(results: Results): string[][] | undefined {
  const percentiles = headlinePanelsOf(results);
  if (percentiles.length === 0) return undefined;
  const scenarios = [...new Set(percentiles.map(({ scenario }) => scenario))];
  const busiest = panelsOf(results, "latency", [RATE]).findLast(({ scenario }) => scenario.endsWith("callers"));
  const columns = [
    ...scenarios.map((name) => percentiles.filter(({ scenario }) => scenario === name)),
    ...(busiest ? [[busiest]] : []),
  ];
  const head = columns.map(([{ scenario, metric }]) =>
    metric === RATE ? `throughput with ${scenario}, calls/s` : `${scenario.endsWith("second") ? "at " : ""}${scenario}`,
  );
  const rows = percentiles[0].cells.flatMap(({ subject }) => {
    const cells = columns.map((panels) => panels.map((panel) => panel.cells.find((cell) => cell.subject === subject)));
    if (cells.flat().includes(undefined)) return [];
    return [[nameOf(subject), ...cells.map((pair) => pair.map((cell) => number((cell as Cell).median)).join(" / "))]];
  });
  return [["p50 / p99, µs", ...head], ...rows];
}
