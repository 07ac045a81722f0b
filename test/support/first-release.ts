// The first release, built from the project's history, for tests of what has to keep working with it.

import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Program, ROOT } from "./servers.js";

const COMMIT = "fb079c2";
const TSC = join(ROOT, "node_modules/typescript/bin/tsc");

/** Gives the folder of its source, with `dist` built. The first test to ask builds it, with today's dependencies. */
export function firstRelease() {
  const cache = join(ROOT, "test/dist");
  const built = join(cache, `release-${COMMIT}`);
  if (existsSync(built)) return built;
  mkdirSync(cache, { recursive: true });
  const folder = mkdtempSync(join(cache, "release-draft-"));
  try {
    const archive = execFileSync("git", ["archive", COMMIT], { cwd: ROOT, maxBuffer: 1 << 28 });
    execFileSync("tar", ["-x", "--exclude=test", "--exclude=bench", "-C", folder], { input: archive });
    symlinkSync(join(ROOT, "node_modules"), join(folder, "node_modules"));
    const tsc = (...words) => execFileSync(process.execPath, [TSC, "--noCheck", ...words], { cwd: folder });
    tsc();
    tsc("-p", "examples", "--noEmit", "false");
    // It needs the package jiti for any app but an .mjs file, and that package is no dependency any more.
    for (const name of ["demo", "kv", "notes", "queue"])
      writeFileSync(join(folder, "examples", name, "app.mjs"), 'export { default } from "./app.js";\n');
    renameSync(folder, built);
  } catch (error) {
    // Another test may have been building it at the same time.
    if (!existsSync(built))
      throw new Error(`${COMMIT} could not be built. A shallow clone lacks it.`, { cause: error });
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
  return built;
}

/** Starts the first release's `respack serve` on one of its own apps, such as `examples/kv/app.ts`, or on an .mjs file. */
export function launchFirstRelease(app, flags = [], options = {}) {
  const words = [
    "dist/cli/main.js",
    "serve",
    app.replace(/\.ts$/, ".mjs"),
    "--port",
    "0",
    "--no-metrics",
    "--workers",
    "1",
    ...flags,
  ];
  return new Program(process.execPath, words, { cwd: firstRelease(), ...options });
}
