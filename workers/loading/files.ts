// What a file's name, place and text say about it, without a compiler.

import { isUtf8 } from "node:buffer";
import { readFileSync, statSync } from "node:fs";
import { dirname, join, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { compileFunction } from "node:vm";

const RESPACK = fileURLToPath(new URL("../..", import.meta.url));

export const isTypeScript = (path: string): boolean => /\.([cm]?ts|tsx)$/.test(path);
export const isInstalled = (path: string): boolean => path.includes(`${sep}node_modules${sep}`);
export const isRespack = (path: string): boolean => path.startsWith(RESPACK);

/** An installed package's JavaScript is left to Node. A linked workspace package counts as the app's. */
export const isAppFile = (path: string): boolean => isTypeScript(path) || !(isInstalled(path) || isRespack(path));

export function isFile(path: string): boolean {
  try {
    return statSync(path, { throwIfNoEntry: false })?.isFile() === true;
  } catch {
    // A part of the path is a file, or may not be read.
    return false;
  }
}

/** Gives the folders above a file, the nearest first. */
export function* foldersAbove(path: string): Generator<string> {
  for (let folder = dirname(path); ; folder = dirname(folder)) {
    yield folder;
    if (folder === dirname(folder)) return;
  }
}

/** Looks for a file beside `path` and above it, but not outside of the installed package that `path` belongs to. */
export function nearest(name: string, path: string): string | undefined {
  for (const folder of foldersAbove(path)) {
    if (folder.endsWith(`${sep}node_modules`)) break;
    if (isFile(join(folder, name))) return join(folder, name);
  }
  return undefined;
}

/** Node would read any other encoding as UTF-8, which silently changes the app's strings. */
export function readUtf8File(path: string): string {
  const bytes = readFileSync(path);
  if (!isUtf8(bytes)) throw new Error(`${path} is not UTF-8. Save it as that.`);
  return bytes.toString().replace(/^\ufeff/, "");
}

export function readManifest(path: string): { type?: string; main?: string } {
  try {
    return JSON.parse(readFileSync(path, "utf8").replace(/^\ufeff/, "")) ?? {};
  } catch (error) {
    throw new Error(`${path} cannot be read: ${(error as Error).message}`);
  }
}

/** Whether JavaScript assigns to `module.exports` or `exports.name` at the start of a statement. */
export const hasCommonJsExports = (text: string): boolean => /(^|;)\s*(module\.exports\b|exports\.\w+\s*=)/m.test(text);

const NAMED_IMPORT = /\b(?:import|export)\s*(?:[\w$]+\s*,\s*)?\{([^{}]*)\}\s*from\s*["']([^"']+)["']/g;

/** The names in JavaScript's `import { … } from "specifier"`. A match inside a comment or a string does no harm. */
export function namesImported(specifier: string, text: string): string[] {
  return [...text.matchAll(NAMED_IMPORT)]
    .filter(([, , from]) => from === specifier)
    .flatMap(([, names]) => names.match(/[\w$]+/g) ?? []);
}

/** Whether JavaScript has `import` or `export` statements. The pattern spares most CommonJS files from being parsed. */
export function hasModuleSyntax(text: string): boolean {
  if (!/(^|[;}/])\s*(import|export)[\s{*"']|\bimport\.meta\b|^(\S.*)?\bawait\s/m.test(text)) return false;
  try {
    compileFunction(text.replace(/^#!/, "//"));
    return false;
  } catch {
    return true;
  }
}
