// A facade is a generated ES module that stands for a CommonJS file, a JSON file or a built-in module.
// It has every name that its importer asks for, also those that Node's own scan of the file would miss.
// It loads the file with `require()`, which is where instrumentation such as OpenTelemetry's looks.

import { isBuiltin } from "node:module";
import { pathToFileURL } from "node:url";

export interface Facade {
  /** The path of the file, or the name of the built-in module. */
  path: string;
  names: string[];
  /** Whether it also passes on the names that Node finds. */
  whole: boolean;
  /** Whether a file that is marked `__esModule` has its own default export, as it has for an importer in CommonJS. */
  interop: boolean;
}

const SCHEME = "respack-facade:";

/** Instrumentation's own import hook skips a format that it does not know. It has already seen the `require()`. */
export const FACADE_FORMAT = "respack-facade";

export const urlOfFacade = (facade: Facade): string =>
  SCHEME + Buffer.from(JSON.stringify(facade)).toString("base64url");

export const facadeAt = (url: string): Facade | undefined =>
  url.startsWith(SCHEME) ? JSON.parse(Buffer.from(url.slice(SCHEME.length), "base64url").toString()) : undefined;

export function codeOfFacade({ path, names, whole, interop }: Facade): string {
  const name = JSON.stringify(path);
  const builtin = isBuiltin(path);
  const base = builtin ? "process.execPath" : name;
  const named = [...new Set(names)].filter((each) => each !== "default").map((each) => JSON.stringify(each));
  return [
    `const all = process.getBuiltinModule("node:module").createRequire(${base})(${name});`,
    `export default ${interop ? "all?.__esModule ? all.default : all" : "all"};`,
    ...named.map((each, i) => `const value${i} = all?.[${each}]; export { value${i} as ${each} };`),
    whole ? `export * from ${JSON.stringify(builtin ? path : pathToFileURL(path).href)};` : "",
  ].join("\n");
}
