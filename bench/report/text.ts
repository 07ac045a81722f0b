// Results as Markdown tables, which read well in a terminal too.

import type { Figure } from "../run.js";
import { higherIsBetter, legendOf, nameOf, number, type Results, suiteGridsOf } from "./results.js";
import { headlineGridOf, headlinePanelsOf, type Panel, percentileOf, summaryOf } from "./summary.js";

const BAR_WIDTH = 20;
const LABEL_WIDTH = 22;

const keyOf = ({ suite, scenario, subject, metric }: Figure): string => [suite, scenario, subject, metric].join("\n");

function table([head, ...rows]: string[][]): string {
  const widths = head.map((_, i) => Math.max(3, ...[head, ...rows].map((row) => row[i].length)));
  const line = (row: string[]): string =>
    `| ${row.map((cell, i) => (i === 0 ? cell.padEnd(widths[i]) : cell.padStart(widths[i]))).join(" | ")} |`;
  return [
    line(head),
    line(widths.map((width, i) => (i === 0 ? "-".repeat(width) : `${"-".repeat(width - 1)}:`))),
    ...rows.map(line),
  ].join("\n");
}

function barsOf(panel: Panel): string[] {
  const most = Math.max(...panel.cells.map(({ median }) => median));
  const bars = panel.cells.map(
    ({ median }) => `${"█".repeat(Math.ceil((median / most) * BAR_WIDTH))} ${number(median)}`,
  );
  return [`${percentileOf(panel)}, µs`, ...bars].map((line) => line.padEnd(BAR_WIDTH + 9));
}

/** A block for each scenario, with its p50 beside its p99. */
function latencyBarsOf(results: Results): string[] {
  const panels = headlinePanelsOf(results);
  return [...new Set(panels.map(({ scenario }) => scenario))].map((name) => {
    const own = panels.filter(({ scenario }) => scenario === name);
    const labels = [name, ...own[0].cells.map(({ subject }) => `  ${nameOf(subject)}`)];
    const width = Math.max(LABEL_WIDTH, name.length + 2);
    const columns = own.map(barsOf);
    return labels
      .map((label, i) => (label.padEnd(width) + columns.map((lines) => lines[i]).join("")).trimEnd())
      .join("\n");
  });
}

/** The summary, the latency chart, and where the figures come from. */
export function openingOf(results: Results, fence = ""): string {
  const { machine, command, date, notes } = results;
  const bars = latencyBarsOf(results).join("\n\n");
  const origin = [`${machine}. \`${command}\`, ${date.slice(0, 10)}.`, ...notes].join("\n");
  return [summaryOf(results).join("\n"), bars && [fence, bars, fence].filter(Boolean).join("\n"), origin]
    .filter(Boolean)
    .join("\n\n");
}

export function textOf(results: Results): string {
  const sections = results.suites.flatMap((suite) => [
    `### ${suite.title}\n\n${suite.method}`,
    ...suiteGridsOf(results, suite).map(table),
  ]);
  return [openingOf(results, "```"), ...sections, legendOf(results)].join("\n\n");
}

export function headlineTextOf(results: Results): string | undefined {
  const grid = headlineGridOf(results);
  return grid && `${table(grid)}\n`;
}

/** What changed from an earlier run. A change counts only where the ranges of the two runs' rounds do not meet. */
export function comparisonOf(before: Results, now: Results): string {
  const earlier = new Map(before.figures.map((figure) => [keyOf(figure), figure]));
  const shown = new Set(now.suites.flatMap(({ name, shown: metrics }) => metrics.map((metric) => name + metric)));
  const percent = (old: number, value: number): string =>
    `${value >= old ? "+" : ""}${((value / old - 1) * 100).toFixed(1)}%`;
  const rows = now.figures.flatMap((figure) => {
    const old = earlier.get(keyOf(figure));
    if (old === undefined || !shown.has(figure.suite + figure.metric)) return [];
    const apart = figure.min > old.max || figure.max < old.min;
    const verdict = !apart
      ? "within the spread"
      : figure.median > old.median === higherIsBetter(figure.metric)
        ? "better"
        : "worse";
    const name = `${figure.suite}: ${figure.scenario}: ${figure.subject}, ${figure.metric}`;
    return [[name, number(old.median), number(figure.median), percent(old.median, figure.median), verdict]];
  });
  const warning =
    before.machine === now.machine
      ? ""
      : `\n\nThe earlier run was on another set-up (${before.machine}), so a change may be the machine's.`;
  const body =
    rows.length === 0
      ? "The two runs have no figure in common."
      : table([["", "before", "now", "change", ""], ...rows]);
  return `### Change from ${before.date}${warning}\n\n${body}`;
}
