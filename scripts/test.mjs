// Runs the tests. Arguments that start with -- go to Node's runner; any other keeps the files whose path contains it.

import { spawnSync } from "node:child_process";
import { mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";

// These folders need more than Node, so each runs only when its flag is given.
const APART = ["--interop", "--package"];
// These start first, the longest at the front, so that the run does not end with one core waiting for the other.
const LONGEST = [
  "server/overload",
  "workers/lifecycle",
  "examples/kv",
  "examples/queue",
  "workers/reload",
  "cli/serve",
  "client/streams",
  "workers/metrics",
];
// These import a .ts file by a path that they compute, which the compiler cannot rewrite.
const NEED_TSX = ["surface/surface"];

const args = process.argv.slice(2);
const chosen = args.find((arg) => APART.includes(arg));
const flags = args.filter((arg) => arg.startsWith("--") && arg !== chosen);
const wanted = args.filter((arg) => !arg.startsWith("--"));

const rank = (name) => (LONGEST.includes(name) ? LONGEST.indexOf(name) : LONGEST.length);
const names = readdirSync("test", { recursive: true })
  .filter((file) => file.endsWith(".test.ts") && APART.find((flag) => `--${file}`.startsWith(flag)) === chosen)
  .filter((file) => wanted.length === 0 || wanted.some((part) => join("test", file).includes(part)))
  .map((file) => file.replace(/\.test\.ts$/, ""))
  .sort((a, b) => rank(a) - rank(b) || a.localeCompare(b));
if (names.length === 0) {
  console.error("No test file matches.");
  process.exit(1);
}

const node = (words, env) => spawnSync(process.execPath, words, { stdio: "inherit", env }).status ?? 1;

/** Compiling all at once takes half a second, which a loader such as tsx would take in each file. */
function compile(folder) {
  return node(["node_modules/typescript/bin/tsc", "-p", "test/tsconfig.build.json", "--outDir", folder]);
}

/** Node's runner sorts its files by name, so it is given numbered files that import the real ones. */
function writeEntries(folder) {
  return names.map((name, place) => {
    const entry = join(folder, `${String(place).padStart(3, "0")}-${name.replaceAll("/", "-")}.js`);
    const modules = [...(NEED_TSX.includes(name) ? ["tsx"] : []), `./test/${name}.test.js`];
    writeFileSync(entry, modules.map((module) => `await import(${JSON.stringify(module)});\n`).join(""));
    return entry;
  });
}

function test(entries) {
  const env = { ...process.env };
  // Only the package's tests leave loopback. Node 20 reads these certificates at each start, which triples its cost.
  if (chosen !== "--package") delete env.NODE_EXTRA_CA_CERTS;
  // One file more than there are cores, since most files spend some of their time waiting for a timer.
  const concurrency = chosen === undefined ? Math.min(availableParallelism() + 1, 8) : 2;
  const runner = ["--test", "--test-reporter=spec", "--test-timeout=300000", `--test-concurrency=${concurrency}`];
  return node(["--enable-source-maps", ...runner, ...flags, ...entries], env);
}

// The folder is inside the package, so that `respack` and `#dist` resolve. Each run has its own.
mkdirSync("test/dist", { recursive: true });
const folder = mkdtempSync("test/dist/run-");
// Ctrl-C reaches the runner too. This process outlives it, to remove the folder.
process.on("SIGINT", () => {});
process.exitCode = compile(folder) || test(writeEntries(folder));
rmSync(folder, { recursive: true });
