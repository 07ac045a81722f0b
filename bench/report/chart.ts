// Bar charts as SVG, with no script and no outside resource.

import { quantile } from "../statistics.js";
import { type Cell, higherIsBetter, nameOf, number, type Results, type Table, tablesOf } from "./results.js";
import { headlinePanelsOf, percentileOf } from "./summary.js";

export const escaped = (text: string): string => text.replace(/[&<>"']/g, (c) => `&#${c.charCodeAt(0)};`);

const labelOf = ({ subject }: Cell): string => nameOf(subject);

const COLUMNS = 3;
const PANEL = 320;
const ROW = 20;

const colourOf = (subject: string): string =>
  /^(bare|redis)$/.test(subject) ? "#d0d7de" : /^(respack|1|after)/.test(subject) ? "#0969da" : "#8c959f";

/** One panel for each scenario, each with its own scale from zero. The whisker is the middle half of the rounds. */
function panel(scenario: string, cells: Cell[], x: number, y: number, label: number, width: number): string {
  const scale = (width - label - 70) / Math.max(...cells.map((cell) => quantile(cell.rounds, 0.75)), Number.MIN_VALUE);
  const bars = cells.map((cell, i) => {
    const top = 12 + i * ROW;
    const [min, median, max] = [0.25, 0.5, 0.75].map((share) =>
      (label + Math.max(0, quantile(cell.rounds, share)) * scale).toFixed(1),
    );
    return `<text x="${label - 6}" y="${top + 11}" text-anchor="end">${escaped(labelOf(cell))}</text>
<rect x="${label}" y="${top}" width="${Math.max(1, Number(median) - label).toFixed(1)}" height="14" rx="2" fill="${colourOf(cell.subject)}"/>
<path d="M${min} ${top + 7}H${max}" stroke="#1f2328"/>
<text x="${Number(max) + 5}" y="${top + 11}">${number(cell.median)}${cell.loadBound ? "*" : ""}</text>`;
  });
  return `<g transform="translate(${x} ${y})"><text x="${label}" font-weight="600">${escaped(scenario)}</text>\n${bars.join("\n")}</g>`;
}

export function chartOf({ metric, rows }: Table, title = metric): string {
  const panels = rows.map(({ scenario, cells }) => ({ scenario, cells: cells.filter((cell) => cell !== undefined) }));
  const label = Math.max(104, ...panels.flatMap(({ cells }) => cells.map((cell) => labelOf(cell).length * 6.8 + 20)));
  const columns = label > 200 || panels.length === 4 ? 2 : COLUMNS;
  const width = (PANEL * COLUMNS) / columns;
  const height = 36 + ROW * Math.max(...panels.map(({ cells }) => cells.length));
  const drawn = panels.map(({ scenario, cells }, i) =>
    panel(scenario, cells, (i % columns) * width, 52 + Math.floor(i / columns) * height, label, width),
  );
  const size = `0 0 ${PANEL * COLUMNS} ${36 + Math.ceil(panels.length / columns) * height}`;
  const heading = escaped(`${title} (${higherIsBetter(metric) ? "longer" : "shorter"} is better)`);
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="${size}" role="img" font-family="system-ui, sans-serif" font-size="12" fill="#1f2328">
<title>${heading}</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="22" font-size="14" font-weight="600">${heading}</text>
${drawn.join("\n")}
</svg>\n`;
}

/** The chart that opens the report, and the README's. */
export function latencyChartOf(results: Results): string | undefined {
  const rows = headlinePanelsOf(results).map((each) => ({
    scenario: `${each.scenario}, ${percentileOf(each)}`,
    cells: each.cells,
  }));
  return rows.length === 0 ? undefined : chartOf({ metric: "µs", subjects: [], rows }, "Echo latency in µs");
}

export function overloadChartOf(results: Results): string | undefined {
  const suite = results.suites.find(({ name }) => name === "overload");
  const [table] = suite ? tablesOf(results, suite) : [];
  return table && chartOf(table, "Calls a second that are answered in time, by calls a second offered");
}
