// Loads an app from a TypeScript or JavaScript file, ESM or not.

import { existsSync, readFileSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { explain } from "../../protocol/error-fields.js";
import { SetupError } from "../../protocol/errors.js";
import { type App, isApp } from "../../server/define/app.js";
import { Transpiler } from "./transpiler.js";

/** Gives the absolute path of an app's file, which must exist. */
export function locateApp(given: string | URL): string {
  const path = given instanceof URL || given.startsWith("file:") ? fileURLToPath(given) : resolve(given);
  const found = statSync(path, { throwIfNoEntry: false });
  if (found === undefined) throw new SetupError(`There is no app at ${path}. Check the path.`);
  if (!found.isFile()) throw new SetupError(`${path} is a folder. Name the file whose default export is the app.`);
  return path;
}

/** An error from the user's own code, with the places in that code and none of the loader's or Node's. */
export function userFault(what: string, error: unknown): SetupError {
  const stack = error instanceof Error ? String(error.stack).split("\n") : [];
  const own = new URL("../..", import.meta.url);
  const foreign = ["node:", "node_modules", "<anonymous>)", own.href, fileURLToPath(own)];
  const places = stack.filter((line) => /^\s+at /.test(line) && !foreign.some((part) => line.includes(part)));
  const message = explain(error)
    .replace(/\nRequire stack:.*/s, "")
    .trim();
  return new SetupError([`${what}: ${message}`, ...places.slice(0, 3)].join("\n"), { cause: error });
}

/** The text of the files that were compiled for an app, by path. */
export type Sources = Record<string, string>;

const textOf = (path: string): string | undefined => (existsSync(path) ? readFileSync(path, "utf8") : undefined);

async function importFile(path: string, sources: Sources): Promise<unknown> {
  if (/\.[cm]js$/.test(path)) return import(pathToFileURL(path).href);
  const { createJiti } = await import("jiti");
  const transpiler = new Transpiler();
  const changed = Object.entries(sources).some(([file, text]) => textOf(file) !== text);
  // jiti's interopDefault puts a Proxy around every module, which a handler would pay for at each use of an import.
  const jiti = createJiti(path, {
    interopDefault: false,
    fsCache: !changed && cacheFolderFor(path),
    transform: (file) => transpiler.transform({ ...file, source: sources[file.filename ?? ""] ?? file.source }),
  });
  const exported = await jiti.import(path).finally(() => transpiler.stop());
  for (const file of Object.keys(jiti.cache)) if (/\.[cm]?tsx?$/.test(file)) sources[file] ??= textOf(file) ?? "";
  return exported;
}

/** Compiled code is kept in the project. jiti's own choice is the temporary folder, where other users could plant some. */
function cacheFolderFor(path: string): string | false {
  for (let folder = dirname(path); folder !== dirname(folder); folder = dirname(folder)) {
    if (existsSync(join(folder, "node_modules"))) return join(folder, "node_modules/.cache/jiti");
  }
  return false;
}

/** Files that `sources` has are taken from there, and the others are added to it. So a thread can load what its worker did. */
export async function loadApp(path: string, sources: Sources): Promise<App> {
  let found: unknown;
  try {
    found = await importFile(path, sources);
  } catch (error) {
    throw userFault(`${path} cannot be loaded`, error);
  }
  // CommonJS that was compiled from ESM has its default export one level further in.
  for (let level = 0; level < 2 && !isApp(found); level++)
    found = (found as { default?: unknown } | undefined)?.default;
  if (!isApp(found))
    throw new SetupError(`${path} exports no app. End it with: export default defineApp({ commands })`);
  return found;
}
