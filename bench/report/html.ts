// The report: one page that needs nothing else.

import { chartOf, escaped } from "./chart.js";
import { gridsOf, LEGEND, type Results, tablesOf, targetGridOf } from "./results.js";

const STYLE = `
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2328; background: #fff; max-width: 980px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.8em; border-bottom: 1px solid #d0d7de }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; margin: 0.5em 0 }
th, td { padding: 3px 10px; text-align: right; border-bottom: 1px solid #eaeef2; white-space: nowrap }
th:first-child, td:first-child { text-align: left }
details { margin-bottom: 1.2em; overflow-x: auto } summary { color: #59636e; cursor: pointer }
.missed { color: #cf222e; font-weight: 600 }`;

function table([head, ...rows]: string[][]): string {
  const row = (cells: string[], tag: string): string =>
    `<tr${cells.at(-1) === "missed" ? ' class="missed"' : ""}>${cells.map((cell) => `<${tag}>${escaped(cell)}</${tag}>`).join("")}</tr>`;
  return `<table>${row(head, "th")}${rows.map((cells) => row(cells, "td")).join("\n")}</table>`;
}

export function htmlOf(results: Results): string {
  const sections = results.suites.map((suite) => {
    const charts = tablesOf(results, suite).map((each) => {
      const figures = gridsOf(each).map(table).join("");
      return `${chartOf(each)}<details><summary>As a table</summary>${figures}</details>`;
    });
    return `<h2>${escaped(suite.title)}</h2><p>${escaped(suite.method)}</p>${charts.join("\n")}`;
  });
  return `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>respack benchmark</title><style>${STYLE}</style>
<h1>respack benchmark</h1>
<p>${escaped(results.machine)}. <code>${escaped(results.command)}</code>, ${escaped(results.date.slice(0, 10))}.</p>
<p>${[LEGEND, ...results.notes].map(escaped).join("<br>")}</p>
${sections.join("\n")}
${results.targets.length > 0 ? `<h2>Targets</h2>${table(targetGridOf(results))}` : ""}
</html>\n`;
}
