// Runs the tests. Arguments that start with -- go to Node's runner; any other keeps the files whose path contains it.

import { spawnSync } from "node:child_process";
import { copyFileSync, mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { basename, join } from "node:path";

// These folders need more than Node, or keep both cores busy for half a minute or more. So each runs only when its flag is given.
const APART = ["--examples", "--interop", "--package", "--stress"];
// These start first, the longest at the front, so that the run does not end with one core waiting for the other.
const LONGEST = [
  "workers/lifecycle",
  "cli/serve",
  "workers/moves",
  "workers/reload",
  "workers/metrics",
  "client/balancing",
  "gateway/commands",
  "surface/surface",
  "server/shedding",
  "workers/offload",
  "loading/typescript",
  "workers/pubsub",
];
// The apps that `compiled` in test/support/servers.ts can name.
const APPS = [
  "examples/demo/app",
  "examples/kv/app",
  "examples/notes/app",
  "examples/queue/app",
  "examples/shop/inventory",
  "examples/shop/orders",
  "test/fixtures/app",
  "test/fixtures/awkward",
  "test/fixtures/chat",
];

const args = process.argv.slice(2);
const chosen = args.find((arg) => APART.includes(arg));
const flags = args.filter((arg) => arg.startsWith("--") && arg !== chosen);
const wanted = args.filter((arg) => !arg.startsWith("--"));

const rank = (name) => (LONGEST.includes(name) ? LONGEST.indexOf(name) : LONGEST.length);
// test/dist holds what earlier runs built, with a link to node_modules and so to other packages' tests.
const names = readdirSync("test", { withFileTypes: true })
  .filter((entry) => entry.isDirectory() && entry.name !== "dist")
  .flatMap(({ name }) => readdirSync(join("test", name), { recursive: true }).map((file) => join(name, file)))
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
  const status = node(["node_modules/typescript/bin/tsc", "-p", "test/tsconfig.build.json", "--outDir", folder]);
  if (status !== 0) return status;
  for (const file of ["test/fixtures/light.mjs", "test/fixtures/libraries.mjs"]) copyFileSync(file, join(folder, file));
  // The server hands an .mjs file, and all that it imports, straight to Node.
  for (const app of APPS)
    writeFileSync(join(folder, `${app}.mjs`), `export { default } from "./${basename(app)}.js";\n`);
  return 0;
}

/** Node's runner sorts its files by name, so it is given numbered files that import the real ones. */
function writeEntries(folder) {
  return names.map((name, place) => {
    const entry = join(folder, `${String(place).padStart(3, "0")}-${name.replaceAll("/", "-")}.js`);
    writeFileSync(entry, `await import(${JSON.stringify(`./test/${name}.test.js`)});\n`);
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
