// npm run bench

import { mkdirSync, writeFileSync } from "node:fs";
import { availableParallelism, cpus, release, type } from "node:os";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { type Choices, readFlags } from "./flags.js";
import { pinLoad, pinned } from "./processes.js";
import { latencyChartOf, overloadChartOf } from "./report/chart.js";
import { htmlOf } from "./report/html.js";
import { FORMAT_VERSION, type Results, readResults } from "./report/results.js";
import { comparisonOf, headlineTextOf, openingOf, textOf } from "./report/text.js";
import { Run } from "./run.js";
import { clients, offload } from "./suites/callers.js";
import { footprint, scaling } from "./suites/footprint.js";
import { keys } from "./suites/keys.js";
import { calls, crossCheck, latency } from "./suites/latency.js";
import { overload } from "./suites/overload.js";
import { release as lastRelease } from "./suites/release.js";
import { cost, gateway, secured, sizes, tino } from "./suites/server.js";
import { codec, context, hop, idle, service, whole } from "./suites/service.js";
import { backlog, stores } from "./suites/stores.js";

const USUAL_SUITES = [latency, calls, crossCheck];
const OTHER_SUITES = [
  service,
  whole,
  lastRelease,
  context,
  codec,
  cost,
  hop,
  sizes,
  idle,
  overload,
  tino,
  secured,
  clients,
  offload,
  footprint,
  scaling,
  gateway,
  stores,
  backlog,
  keys,
];

/** npm runs a script in the project's root, and a path is meant from where the user stands. */
const fromUser = (path: string): string => resolve(process.env.INIT_CWD ?? ".", path);

function resultsIn(flag: string, path: string): Results {
  try {
    return readResults(fromUser(path));
  } catch (error) {
    throw new Error(`${flag} cannot use ${path}: ${(error as Error).message}.`);
  }
}

async function measure({ options, suites }: Choices, args: string[], date: string): Promise<Results> {
  const machine = `${cpus()[0]?.model}, ${availableParallelism()} cores, ${type()} ${release().split("-")[0]}, Node ${process.versions.node}`;
  const run = new Run(options);
  run.notes.add(
    pinned
      ? "A one-worker server and the load each had a core of their own."
      : "Server and load were not pinned to cores.",
  );
  pinLoad();
  for (const [i, suite] of suites.entries()) await run.runSuite(suite, `${i + 1} of ${suites.length}`);
  const own = args.filter(
    (arg, i) => ![arg.split("=")[0], args[i - 1]].some((flag) => flag === "--out" || flag === "--compare"),
  );
  const command = ["npm run bench", ...(own.length > 0 ? ["--", ...own] : [])].join(" ");
  const { figures, notes } = run;
  const measured = suites.filter(({ name }) => figures.some(({ suite }) => suite === name));
  return { formatVersion: FORMAT_VERSION, date, machine, command, notes: [...notes], suites: measured, figures };
}

async function main(args: string[]): Promise<void> {
  const choices = readFlags(args, USUAL_SUITES, OTHER_SUITES);
  if (choices === undefined) return;
  const { out, compare, from } = choices;
  const earlier = compare === undefined ? undefined : resultsIn("--compare", compare);
  const given = from === undefined ? undefined : resultsIn("--from", from);
  const date = new Date().toISOString();
  const folder =
    out === undefined
      ? fileURLToPath(new URL(`../results/${date.slice(0, 19).replaceAll(":", "-")}`, import.meta.url))
      : fromUser(out);
  mkdirSync(folder, { recursive: true });
  const results = given ?? (await measure(choices, args, date));
  const files = {
    "results.json": `${JSON.stringify(results)}\n`,
    "results.md": textOf(results),
    "report.html": htmlOf(results),
    "headline.md": headlineTextOf(results),
    "chart.svg": latencyChartOf(results),
    "overload.svg": overloadChartOf(results),
  };
  for (const [name, content] of Object.entries(files))
    if (content !== undefined) writeFileSync(join(folder, name), content);
  // The tables of the usual suites would push the summary off the screen.
  const isUsual = choices.suites === USUAL_SUITES && files["chart.svg"] !== undefined;
  const parts = [
    isUsual ? openingOf(results) : files["results.md"],
    ...(earlier ? [comparisonOf(earlier, results)] : []),
  ];
  console.log(
    `${process.stderr.isTTY ? "\r\x1b[K" : ""}\n${parts.join("\n\n")}\n\nThe whole report is ${join(folder, "report.html")}`,
  );
}

try {
  await main(process.argv.slice(2));
} catch (error) {
  console.error(`\nThe benchmark failed. ${(error as Error).message}`);
  process.exitCode = 1;
}
// After a failure, servers and connections may be left. Exiting ends them.
process.stdout.write("", () => process.exit());
