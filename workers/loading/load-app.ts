// Loads an app from a TypeScript or JavaScript file, ESM or not.

import { realpathSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { explain } from "../../protocol/error-fields.js";
import { SetupError } from "../../protocol/errors.js";
import { isError } from "../../protocol/kinds.js";
import { type App, isApp } from "../../server/define/app.js";
import type { Settings } from "../../server/settings/settings.js";
import { checkHooksWork, needsHooks } from "../other-runtimes.js";
import { isFile, readUtf8File } from "./files.js";
import type { Loader } from "./loader.js";
import type { Project } from "./project.js";
import { fileOfKey, type Sources } from "./sources.js";

export type { Sources };

/** The folder that the server was started in, as the shell names it, if that name goes through a link. */
export function linkedFolder(): string | undefined {
  const { PWD } = process.env;
  try {
    return PWD && PWD !== process.cwd() && realpathSync(PWD) === process.cwd() ? PWD : undefined;
  } catch {
    return undefined;
  }
}

/** Gives the absolute path of an app's file, which must exist. */
export function locateApp(given: string | URL): string {
  // The parent of a link is not the parent of its target.
  const base = String(given).startsWith("..") ? undefined : linkedFolder();
  const path = given instanceof URL || given.startsWith("file:") ? fileURLToPath(given) : resolve(base ?? "", given);
  const found = statSync(path, { throwIfNoEntry: false });
  if (found === undefined) throw new SetupError(`There is no app at ${path}. Check the path.`);
  if (!found.isFile()) throw new SetupError(`${path} is a folder. Name the file whose default export is the app.`);
  return path;
}

/** An error from the user's own code, with the places in that code and none of the loader's or Node's. */
export function userFault(what: string, error: unknown): SetupError {
  const stack = isError(error) ? String(error.stack).split("\n") : [];
  const own = new URL("../..", import.meta.url);
  const foreign = ["node:", "node_modules", "<anonymous>)", "respack-facade:", own.href, fileURLToPath(own)];
  const places = stack.filter((line) => /^\s+at /.test(line) && !foreign.some((part) => line.includes(part)));
  const message = explain(error)
    .replace(/ imported from \S*\[--import\]/, "")
    .replace(/\nRequire stack:.*/s, "")
    .trim();
  return new SetupError([`${what}: ${message}`, ...places.slice(0, 3)].join("\n"), { cause: error });
}

let loader: Loader | undefined;
let onFile: ((path: string) => void) | undefined;

/** `listener` is told of each file that an app is loaded from in this thread. */
export function reportFiles(listener: (path: string) => void): void {
  onFile = listener;
}

async function loaderFor(path: string, sources: Sources): Promise<Loader> {
  const { Loader } = await import("./loader.js");
  loader ??= new Loader(path, sources);
  loader.listen((key, value) => {
    sources[key] = value;
    const file = fileOfKey(key);
    if (file !== undefined) onFile?.(file);
  });
  return loader;
}

/** A name is a file if there is such a file, and otherwise a package of the folder that the server was started in. */
async function preload(name: string, { snapshot }: Project): Promise<void> {
  const { onBehalfOf } = await import("./import-hooks.js");
  const specifier = snapshot.remember(`preload ${name}`, () =>
    isFile(name) ? pathToFileURL(name).href : onBehalfOf(resolve("[--import]"), name),
  );
  await import(specifier);
}

async function importApp(path: string, sources: Sources, settings: Settings): Promise<unknown> {
  // A deployment may point a link at other files later, and a thread must not follow it.
  sources[`app ${path}`] ??= realpathSync(path);
  const file = String(sources[`app ${path}`]);
  const isHooked = needsHooks(file, settings);
  if (isHooked) checkHooksWork();
  let loading = path;
  try {
    if (!isHooked) {
      // A thread does not look again, since the file may have changed.
      sources[`checked ${file}`] ??= readUtf8File(file).length;
      return await import(pathToFileURL(file).href);
    }
    const hooked = await loaderFor(file, sources);
    try {
      for (const name of settings.import ?? []) {
        loading = `--import ${name}`;
        await preload(name, hooked.project);
      }
      loading = path;
      return await import(pathToFileURL(file).href);
    } finally {
      await hooked.settle();
    }
  } catch (error) {
    if (error instanceof SyntaxError) (await import("./syntax-errors.js")).addPlace(error, file, sources);
    throw userFault(`${loading} cannot be loaded`, error);
  }
}

/** Gives the default export, or failing that the module. CommonJS that was compiled from ESM has it one level further in. */
export async function loadExport(path: string, sources: Sources, settings: Settings): Promise<unknown> {
  let found = await importApp(path, sources, settings);
  for (let level = 0; level < 2 && !isApp(found); level++) {
    const inner = (found as { default?: unknown } | undefined)?.default;
    // A contract may have a command that is called default.
    if (typeof inner === "object" && inner !== null && !(level > 0 && "~draft" in inner)) found = inner;
  }
  return found;
}

/** What `sources` has is taken from there, and the rest is added to it. So a thread can load what its worker did. */
export async function loadApp(path: string, sources: Sources, settings: Settings): Promise<App> {
  const found = await loadExport(path, sources, settings);
  if (!isApp(found))
    throw new SetupError(`${path} exports no app. End it with: export default defineApp({ commands })`);
  return found;
}
