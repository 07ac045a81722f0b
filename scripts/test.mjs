// Runs the tests. Node 20's runner finds no .ts file by itself, so they are listed for it.
// Arguments that start with -- go to the runner; any other keeps the files whose path contains it.

import { spawnSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { join } from "node:path";

const args = process.argv.slice(2);
// These folders need more than Node, so each runs only when its flag is given.
const APART = ["--interop", "--package"];
const chosen = args.find((arg) => APART.includes(arg));
const flags = args.filter((arg) => arg.startsWith("--") && arg !== chosen);
const wanted = args.filter((arg) => !arg.startsWith("--"));

const files = readdirSync("test", { recursive: true })
  .filter((file) => file.endsWith(".test.ts") && APART.find((flag) => `--${file}`.startsWith(flag)) === chosen)
  .map((file) => join("test", file))
  .filter((file) => wanted.length === 0 || wanted.some((part) => file.includes(part)))
  .sort();
if (files.length === 0) {
  console.error("No test file matches.");
  process.exit(1);
}

const runner = ["--import", "tsx", "--test", "--test-reporter=spec", "--test-timeout=300000", "--test-concurrency=2"];
process.exit(spawnSync(process.execPath, [...runner, ...flags, ...files], { stdio: "inherit" }).status ?? 1);
