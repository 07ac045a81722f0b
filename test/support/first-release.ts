// The first release, built from the project's history, for tests of what has to keep working with it.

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

export const COMMIT = "fb079c2";
const TSC = join(ROOT, "node_modules/typescript/bin/tsc");

/** Gives the folder of its source, with `dist` built. The first test to ask builds it, with today's dependencies. */
export function firstRelease() {
  return builtRelease(COMMIT);
}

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
    // It needs the package jiti for any app but an .mjs file, and that package is no dependency any more.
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

/** The root is asked for only when it is needed, since the first release may have to be built. */
const release = (name, rootOf) => ({
  name,
  get root() {
    return rootOf();
  },
  get cli() {
    return join(rootOf(), "dist/cli/main.js");
  },
  read: (path) => readFileSync(join(rootOf(), path), "utf8"),
});

export const FIRST = release("the first release", firstRelease);
export const SECOND = release("0.2", () => builtRelease("d2e1019"));
export const THIS = release("this release", () => ROOT);

/** A project in which `respack` is that release, with the packages that the first release's examples import. */
export function projectOn({ root }, files) {
  const folder = project({ "package.json": '{ "type": "module" }', ...files });
  rmSync(folder.file("node_modules/respack"));
  symlinkSync(root, folder.file("node_modules/respack"));
  for (const name of ["libsql", "lmdb", "msgpackr", "re2js", "sorted-btree", "valibot"])
    symlinkSync(join(ROOT, "node_modules", name), folder.file(`node_modules/${name}`));
  return folder;
}

const STRICT = "--strict --module nodenext --target es2022 --lib es2023,esnext.disposable --types node --skipLibCheck";

/** Compiles in a project, and gives the compiler's complaints. */
export async function tsc(folder, ...words) {
  const { stdout, stderr } = await run(process.execPath, [TSC, ...STRICT.split(" "), ...words], { cwd: folder.path });
  return stdout + stderr;
}
