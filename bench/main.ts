// npm run bench

import { mkdirSync, writeFileSync } from "node:fs";
import { availableParallelism, cpus, release, type } from "node:os";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { readFlags } from "./flags.js";
import { pinLoad, pinned } from "./processes.js";
import { headlineOf, overloadChartOf } from "./report/chart.js";
import { htmlOf } from "./report/html.js";
import { FORMAT_VERSION, type Results, readResults } from "./report/results.js";
import { comparisonOf, textOf } from "./report/text.js";
import { Run } from "./run.js";
import { obstacle, PEERS } from "./servers.js";
import { clients, latency, offload } from "./suites/callers.js";
import { footprint, scaling } from "./suites/footprint.js";
import { overload } from "./suites/overload.js";
import { cost, gateway, secured, sizes, tino } from "./suites/server.js";
import { codec, hop, idle, service, whole } from "./suites/service.js";
import { backlog, stores } from "./suites/stores.js";
import { verdictsOf } from "./targets.js";

const USUAL_SUITES = [service, whole, codec, cost];
const OTHER_SUITES = [
  hop,
  sizes,
  idle,
  overload,
  latency,
  tino,
  secured,
  clients,
  offload,
  footprint,
  scaling,
  gateway,
  stores,
  backlog,
];

/** npm runs a script in the project's root, and a path is meant from where the user stands. */
const fromUser = (path: string): string => resolve(process.env.INIT_CWD ?? ".", path);

function earlierResults(path: string): Results {
  try {
    return readResults(fromUser(path));
  } catch (error) {
    throw new Error(`--compare cannot use ${path}: ${(error as Error).message}.`);
  }
}

async function main(args: string[]): Promise<void> {
  const choices = readFlags(args, USUAL_SUITES, OTHER_SUITES);
  if (choices === undefined) return;
  const { options, suites, out, compare } = choices;
  const earlier = compare === undefined ? undefined : earlierResults(compare);
  const date = new Date().toISOString();
  const folder =
    out === undefined
      ? fileURLToPath(new URL(`../results/${date.slice(0, 19).replaceAll(":", "-")}`, import.meta.url))
      : fromUser(out);
  mkdirSync(folder, { recursive: true });
  const machine = `${cpus()[0]?.model}, ${availableParallelism()} cores, ${type()} ${release().split("-")[0]}, Node ${process.versions.node}`;
  const notes = [
    pinned
      ? "A one-worker server and the load each had a core of their own."
      : "Server and load were not pinned to cores.",
  ];
  for (const peer of options.peers ?? PEERS) {
    const why = obstacle(peer);
    if (why !== undefined) notes.push(`${peer} was left out: ${why}.`);
  }

  pinLoad();
  const run = new Run(options);
  for (const [i, suite] of suites.entries()) {
    run.suite = suite.name;
    run.place = `${i + 1} of ${suites.length}`;
    await suite.run(run);
  }

  const own = args.filter(
    (arg, i) => ![arg.split("=")[0], args[i - 1]].some((flag) => flag === "--out" || flag === "--compare"),
  );
  const command = ["npm run bench", ...(own.length > 0 ? ["--", ...own] : [])].join(" ");
  const { figures } = run;
  const results: Results = {
    formatVersion: FORMAT_VERSION,
    date,
    machine,
    command,
    notes,
    suites,
    figures,
    targets: verdictsOf(figures),
  };
  const files = {
    "results.json": JSON.stringify(results, null, 1),
    "results.md": textOf(results),
    "report.html": htmlOf(results),
    "chart.svg": headlineOf(results),
    "overload.svg": overloadChartOf(results),
  };
  for (const [name, content] of Object.entries(files))
    if (content !== undefined) writeFileSync(join(folder, name), content);
  console.log(
    `\n\n${files["results.md"]}\n${earlier ? `\n${comparisonOf(earlier, results)}\n` : ""}\nThe report is ${join(folder, "report.html")}`,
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
