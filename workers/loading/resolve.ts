// Finds the file that an import means to tsc or to a bundler, where Node would find none or another.
// Unlike tsc, it lets a path in package.json that leads into outDir mean the built file, and not its source.

import { realpathSync } from "node:fs";
import { createRequire } from "node:module";
import { extname, isAbsolute, join } from "node:path";
import { fileURLToPath } from "node:url";
import type { Tsconfig } from "./compiler/jobs.js";
import { foldersAbove, isFile, isInstalled, isTypeScript, readManifest } from "./files.js";

const TYPESCRIPT = [".ts", ".tsx", ".mts", ".cts"];
const JAVASCRIPT = [".js", ".jsx", ".mjs", ".cjs"];
const SOURCES_OF: Record<string, string[]> = {
  ".js": [".ts", ".tsx"],
  ".jsx": [".tsx"],
  ".mjs": [".mts"],
  ".cjs": [".cts"],
};

export const isPath = (specifier: string): boolean => /^\.\.?(\/|$)/.test(specifier) || isAbsolute(specifier);

/** Tries other extensions, and then a folder's `main` and `index`. TypeScript prefers a source to what was built from it. */
export function findFile(path: string, importer: string): string | undefined {
  const extension = extname(path);
  const sources = (SOURCES_OF[extension] ?? []).map((each) => path.slice(0, -extension.length) + each);
  const typed = isTypeScript(importer);
  const endings = [...(typed ? [...TYPESCRIPT, ...JAVASCRIPT] : [...JAVASCRIPT, ...TYPESCRIPT]), ".json"];
  const withEndings = (stem: string): string | undefined => endings.map((ending) => stem + ending).find(isFile);
  const file = (typed ? [...sources, path] : [path, ...sources]).find(isFile) ?? withEndings(path);
  if (file !== undefined) return realpathSync(file);
  const manifest = join(path, "package.json");
  const main = isFile(manifest) ? readManifest(manifest).main : undefined;
  if (main && join(path, main, "x") !== join(path, "x")) return findFile(join(path, main), importer);
  const index = withEndings(join(path, "index"));
  return index && realpathSync(index);
}

/** As in tsc, an exact pattern wins, and then the one with the most text before its star. */
function targetsOf(specifier: string, paths: Record<string, string[]>): string[] {
  if (Object.hasOwn(paths, specifier)) return paths[specifier];
  const [best] = Object.keys(paths)
    .map((pattern) => pattern.split("*"))
    .filter(
      ([before, after]) =>
        after !== undefined && specifier.startsWith(before) && specifier.slice(before.length).endsWith(after),
    )
    .sort(([a], [b]) => b.length - a.length);
  if (best === undefined) return [];
  const matched = specifier.slice(best[0].length, specifier.length - best[1].length);
  return paths[best.join("*")].map((target) => target.replace("*", () => matched));
}

/** Follows `paths` and `baseUrl`. An installed package is left to Node, which heeds its `exports`. */
export function findAlias(
  specifier: string,
  importer: string,
  { paths = {}, baseUrl }: Tsconfig["options"],
): string | undefined {
  for (const target of [...targetsOf(specifier, paths), ...(baseUrl ? [join(baseUrl, specifier)] : [])]) {
    const file = findFile(target, importer);
    // An alias for a declaration file gives a package its types, and no code.
    if (file === undefined || /\.d\.[cm]?ts$/.test(file)) continue;
    if (file !== importer && (isTypeScript(file) || !isInstalled(file))) return file;
  }
  return undefined;
}

/** Looks further after Node has failed with `error`: for the source of a file that is not built, or for a missing extension. */
export function findAfterFailure(specifier: string, importer: string, error: unknown): string | undefined {
  const { code, message, url } = error as { code?: string; message: string; url?: string };
  if (!/MODULE_NOT_FOUND$|^ERR_UNSUPPORTED_DIR_IMPORT$/.test(code ?? "")) return undefined;
  const missing = url?.startsWith("file:") ? fileURLToPath(url) : /^Cannot find module '(.*?)'/.exec(message)?.[1];
  const places = isPath(specifier)
    ? [isAbsolute(specifier) ? specifier : join(importer, "..", specifier)]
    : [...foldersAbove(importer)].map((folder) => join(folder, "node_modules", specifier));
  if (missing !== undefined && isAbsolute(missing)) places.unshift(missing);
  for (const place of places) {
    const file = findFile(place, importer);
    if (file !== undefined) return file;
  }
  return undefined;
}

/** Gives the file that `require()` would load, or the reason why there is none. */
export function findRequired(
  specifier: string,
  importer: string,
): { file: string } | { fault: "not exported" | "missing" } {
  try {
    return { file: createRequire(importer).resolve(specifier) };
  } catch (error) {
    const file = findAfterFailure(specifier, importer, error);
    if (file !== undefined) return { file };
    return {
      fault: /NOT_(EXPORTED|DEFINED)$/.test((error as { code?: string }).code ?? "") ? "not exported" : "missing",
    };
  }
}
