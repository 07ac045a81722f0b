// The report: one page that needs nothing else.

import { chartOf, escaped, latencyChartOf } from "./chart.js";
import { legendOf, type Results, suiteGridsOf, tablesOf } from "./results.js";
import { summaryOf } from "./summary.js";

const STYLE = `
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2328; background: #fff; max-width: 980px; margin: 2em auto; padding: 0 1em }
h2 { margin-top: 1.8em; border-bottom: 1px solid #d0d7de }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; margin: 0.5em 0 }
th, td { padding: 3px 10px; text-align: right; border-bottom: 1px solid #eaeef2; white-space: nowrap }
th:first-child, td:first-child { text-align: left }
details { margin-bottom: 1.2em; overflow-x: auto } summary { color: #59636e; cursor: pointer }
.summary p { margin: 0.6em 0 0.1em; font-weight: 600 } .summary li { margin-left: 1.5em }
.tables { display: flex; flex-wrap: wrap; gap: 0 2em; align-items: start } footer { margin-top: 2em; color: #59636e }`;

function table([head, ...rows]: string[][]): string {
  const row = (cells: string[], tag: string): string =>
    `<tr>${cells.map((cell) => `<${tag}>${escaped(cell)}</${tag}>`).join("")}</tr>`;
  return `<table>${row(head, "th")}${rows.map((cells) => row(cells, "td")).join("\n")}</table>`;
}

export function htmlOf(results: Results): string {
  const sections = results.suites.map((suite) => {
    const tables = `<div class="tables">${suiteGridsOf(results, suite).map(table).join("")}</div>`;
    const charts = tablesOf(results, suite).map((each) => chartOf(each));
    const body = suite.byScenario
      ? tables
      : `${charts.join("\n")}<details><summary>As tables</summary>${tables}</details>`;
    return `<h2>${escaped(suite.title)}</h2><p>${escaped(suite.method)}</p>${body}`;
  });
  const summary = summaryOf(results).map((line) =>
    line.startsWith("- ") ? `<li>${escaped(line.slice(2))}</li>` : `<p>${escaped(line)}</p>`,
  );
  return `<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>respack benchmark</title><style>${STYLE}</style>
<h1>respack benchmark</h1>
<div class="summary">${summary.join("")}</div>
${latencyChartOf(results) ?? ""}
<p>${escaped(results.machine)}. <code>${escaped(results.command)}</code>, ${escaped(results.date.slice(0, 10))}.<br>
${results.notes.map(escaped).join("<br>")}</p>
${sections.join("\n")}
<footer>${escaped(legendOf(results))}</footer>
</html>\n`;
}
