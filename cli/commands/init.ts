// respack init

import { spawnSync } from "node:child_process";
import { existsSync, readdirSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, resolve } from "node:path";
import { messageOf, printable, SetupError } from "../../protocol/errors.js";
import { readAs, toggle } from "../../server/settings/kinds.js";
import { type Program, parseFlags } from "../flags.js";
import { Manifest } from "../manifest.js";
import { STARTER_TSCONFIG, starterFiles } from "../starter.js";

const PROGRAM: Program = {
  name: "init",
  usage: "[flags]\n\nWrites a small app, a caller and a test into this project. It overwrites no file.",
  flags: { install: { help: "Install what they need: zod, typescript, tsx and @types/node.", negated: true } },
};

interface Installer {
  add: string[];
  /** What runs an installed package's program. */
  exec: string;
}

const INSTALLERS: Record<string, Installer> = {
  "package-lock.json": { add: ["npm", "install"], exec: "npx" },
  "pnpm-lock.yaml": { add: ["pnpm", "add"], exec: "pnpm exec" },
  "yarn.lock": { add: ["yarn", "add"], exec: "yarn" },
  "bun.lock": { add: ["bun", "add"], exec: "bunx" },
};

/** What a project holds before anyone has written code in it. */
const SCAFFOLDING =
  /^(\.[\w-]+|node_modules|package\.json|package-lock\.json|licen[cs]e|.*\.(md|txt|tgz|lock|ya?ml))$/i;

/** The lockfile says which package manager the project uses. In a workspace it is in a folder above. */
function installerOf(folder: string): Installer {
  const lockfile = Object.keys(INSTALLERS).find((name) => existsSync(join(folder, name)));
  if (lockfile === undefined && dirname(folder) !== folder) return installerOf(dirname(folder));
  return INSTALLERS[lockfile ?? "package-lock.json"];
}

/** The commands that install what the project lacks, in the versions that respack is tested with. */
function installsFor(project: Manifest): string[][] {
  const versions: Record<string, string> = {
    ...Manifest.own().fields.devDependencies,
    "@types/node": process.versions.node,
  };
  const { add } = installerOf(process.cwd());
  const install = (flags: string[], names: string[]): string[][] => {
    const lacking = names.filter((name) => !project.dependsOn(name));
    const wanted = lacking.map((name) => `${name}@${/\d+/.exec(versions[name])}`);
    return wanted.length === 0 ? [] : [[...add, ...flags, ...wanted]];
  };
  return [...install([], ["zod"]), ...install(["-D"], ["typescript", "tsx", "@types/node"])];
}

function hasRespack(): boolean {
  try {
    return Boolean(createRequire(resolve("package.json")).resolve("respack"));
  } catch {
    return false;
  }
}

/** Gives the extension of the files. */
function writeStarter(project: Manifest): string {
  const { type, scripts } = project.fields;
  // The files are ES modules. Saying so for the whole package would break CommonJS code that is already there.
  const ts = type === "module" || readdirSync(".").every((name) => SCAFFOLDING.test(name)) ? "ts" : "mts";
  const files = starterFiles(ts);
  const taken = Object.keys({ ...starterFiles("ts"), ...files }).filter((name) => existsSync(name));
  if (taken.length > 0) throw new SetupError(`Nothing was written, since this folder already has ${taken.join(", ")}.`);
  if (!existsSync("tsconfig.json")) files["tsconfig.json"] = STARTER_TSCONFIG;
  try {
    for (const [name, text] of Object.entries(files)) writeFileSync(name, text, { flag: "wx" });
    if (ts === "ts" && type !== "module") project.set(["type"], "module");
    if (scripts?.test === undefined || /no test specified/.test(scripts.test))
      project.set(["scripts", "test"], `tsx --test app.test.${ts}`);
  } catch (error) {
    throw new SetupError(`The files cannot be written: ${messageOf(error)}`);
  }
  console.log(`Wrote ${Object.keys(files).join(", ")}.`);
  return ts;
}

export async function run(args: string[]): Promise<void> {
  const parsed = parseFlags(PROGRAM, args);
  if (parsed === undefined) return;
  if (parsed.positionals.length > 0)
    throw new SetupError(`respack init works in this folder, and takes no "${printable(parsed.positionals[0])}".`);
  const installing = readAs(toggle, parsed.values.install ?? "true", "--install");
  const project = existsSync("package.json") ? new Manifest("package.json") : undefined;
  if (project === undefined || !hasRespack())
    throw new SetupError("Run respack init beside the package.json of a project that has respack installed.");
  const installs = installsFor(project);
  const ts = writeStarter(project);
  while (installing && installs.length > 0) {
    const [program, ...words] = installs[0];
    console.log(`\n${installs[0].join(" ")}`);
    // On Windows these programs are batch files, which need a shell. That is safe, because no word comes from the user.
    const { status } = spawnSync(program, words, { stdio: "inherit", shell: process.platform === "win32" });
    // pnpm fails after a good install, for having left out esbuild's install script, which tsx does not need.
    if (status !== 0 && installsFor(new Manifest("package.json")).length >= installs.length) {
      console.error(`\n${program} failed, so the packages are still to be installed.`);
      process.exitCode = 1;
      break;
    }
    installs.shift();
  }
  const { exec } = installerOf(process.cwd());
  const steps = [
    ...installs.map((words) => words.join(" ")),
    `${exec} respack serve app.${ts}`,
    `${exec} tsx caller.${ts}   # in another terminal`,
    `${exec} tsx --test app.test.${ts}`,
  ];
  console.log(`\nNext:\n${steps.map((step) => `  ${step}`).join("\n")}`);
}
