// Results as Markdown tables, which read well in a terminal too.

import { keyOf } from "../targets.js";
import { gridsOf, higherIsBetter, LEGEND, number, type Results, tablesOf, targetGridOf } from "./results.js";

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

export function textOf(results: Results): string {
  const sections = results.suites.flatMap((suite) => [
    `### ${suite.title}\n\n${suite.method}`,
    ...tablesOf(results, suite).flatMap(gridsOf).map(table),
  ]);
  return [
    `${results.machine}. \`${results.command}\`, ${results.date.slice(0, 10)}.\n${[LEGEND, ...results.notes].join("\n")}`,
    ...sections,
    ...(results.targets.length > 0 ? ["### Targets", table(targetGridOf(results))] : []),
  ].join("\n\n");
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
  const ratios = now.targets.flatMap(({ name, value }) => {
    const old = before.targets?.find((target) => target.name === name)?.value;
    return old === undefined ? [] : [[name, number(old), number(value), percent(old, value), ""]];
  });
  const warning =
    before.machine === now.machine
      ? ""
      : `\n\nThe earlier run was on another set-up (${before.machine}), so trust only the ratios.`;
  const body =
    rows.length === 0
      ? "The two runs have no figure in common."
      : table([["", "before", "now", "change", ""], ...rows, ...ratios]);
  return `### Change from ${before.date}${warning}\n\n${body}`;
}
