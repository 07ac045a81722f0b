// The earlier releases, built from the project's history, for tests of what has to keep working with them.

import { execFileSync } from "node:child_process";
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { Program, project, ROOT, run } from "./servers.js";

const TSC = join(ROOT, "node_modules/typescript/bin/tsc");

/** Gives the folder of a release's source, with `dist` built. The first test to ask builds it, with today's dependencies. */
function builtRelease(commit) {
  const cache = join(ROOT, "test/dist");
  const built = join(cache, `release-${commit}`);
  if (existsSync(built)) return built;
  mkdirSync(cache, { recursive: true });
  const folder = mkdtempSync(join(cache, "release-draft-"));
  try {
    const archive = execFileSync("git", ["archive", commit], { cwd: ROOT, maxBuffer: 1 << 28 });
    execFileSync("tar", ["-x", "--exclude=test", "--exclude=bench", "-C", folder], { input: archive });
    symlinkSync(join(ROOT, "node_modules"), join(folder, "node_modules"));
    const build = (...words) => execFileSync(process.execPath, [TSC, "--noCheck", ...words], { cwd: folder });
    build();
    build("-p", "examples", "--noEmit", "false");
    // 0.1 needs the package jiti for any app but an .mjs file, and that package is no dependency any more.
    for (const name of ["demo", "kv", "notes", "queue"])
      writeFileSync(join(folder, "examples", name, "app.mjs"), 'export { default } from "./app.js";\n');
    renameSync(folder, built);
  } catch (error) {
    // Another test may have been building it at the same time.
    if (!existsSync(built))
      throw new Error(`${commit} could not be built. A shallow clone lacks it.`, { cause: error });
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
  return built;
}

/** The root is asked for only when it is needed, since the release may have to be built. */
const release = (name, commit) => ({
  name,
  commit,
  get root() {
    return commit === undefined ? ROOT : builtRelease(commit);
  },
  get cli() {
    return join(this.root, "dist/cli/main.js");
  },
  read(path) {
    return commit === undefined
      ? readFileSync(join(ROOT, path), "utf8")
      : execFileSync("git", ["show", `${commit}:${path}`], { cwd: ROOT, encoding: "utf8" });
  },
  /** Starts its `respack serve` on one of its own apps, such as `examples/kv/app.ts`. */
  launch(app, flags = [], options = {}) {
    const words = ["serve", app.replace(/\.ts$/, ".mjs"), "--port", "0", "--no-metrics", "--workers", "1", ...flags];
    return new Program(process.execPath, [this.cli, ...words], { cwd: this.root, ...options });
  },
});

export const FIRST = release("0.1", "fb079c2");
export const SECOND = release("0.2", "d2e1019");
export const THIS = release("this release", undefined);
export const EARLIER = [FIRST, SECOND];

/** A project in which `respack` is that release, with the packages that the releases' examples import. */
export function projectOn({ root }, files) {
  const folder = project({ "package.json": '{ "type": "module" }', ...files });
  rmSync(folder.file("node_modules/respack"));
  symlinkSync(root, folder.file("node_modules/respack"));
  for (const name of [
    "@opentelemetry",
    "fastify",
    "ioredis",
    "jose",
    "jsonc-parser",
    "libsql",
    "lmdb",
    "msgpackr",
    "pino",
    "re2js",
    "sorted-btree",
    "valibot",
  ])
    symlinkSync(join(ROOT, "node_modules", name), folder.file(`node_modules/${name}`));
  return folder;
}

const STRICT = "--strict --module nodenext --target es2022 --lib es2023,esnext.disposable --types node --skipLibCheck";

/** Compiles in a project, and gives the compiler's complaints. */
export async function tsc(folder, ...words) {
  const { stdout, stderr } = await run(process.execPath, [TSC, ...STRICT.split(" "), ...words], { cwd: folder.path });
  return stdout + stderr;
}
