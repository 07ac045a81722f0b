// What `require()` does with an app's files. Node 20 has no public hooks for it, so this uses the ones that every loader uses.

import { readFileSync } from "node:fs";
import Module from "node:module";
import { fileURLToPath } from "node:url";
import { isAppFile } from "./files.js";
import { EVALUATED } from "./preamble.js";
import { CAN_REQUIRE_MODULES, type Project } from "./project.js";
import { findAfterFailure } from "./resolve.js";

interface Loading {
  exports: unknown;
  _compile(code: string, path: string, format?: string): void;
}

type Load = (module: Loading, path: string) => void;

const internals = Module as unknown as {
  _extensions: Record<string, Load>;
  _resolveFilename(specifier: string, parent: { filename?: string } | undefined, ...rest: unknown[]): string;
};

function hookResolving(project: Project): void {
  const byNode = internals._resolveFilename;
  internals._resolveFilename = function (given, parent, ...rest) {
    // An import may name a file by its URL, also in a file that is compiled to CommonJS.
    const specifier = given.startsWith("file:") ? fileURLToPath(given) : given;
    const hasOwnPaths = (rest[1] as { paths?: unknown } | undefined)?.paths !== undefined;
    const importer = hasOwnPaths ? undefined : parent?.filename;
    try {
      return (importer && project.find(specifier, importer)) || byNode.call(this, specifier, parent, ...rest);
    } catch (error) {
      const found = importer && isAppFile(importer) && findAfterFailure(specifier, importer, error);
      if (found) return found;
      throw error;
    }
  };
}

/** `importsAreHooked` says whether the imports of an ES module that is required go through the import hooks. */
export function hookRequire(project: Project, importsAreHooked: boolean): void {
  hookResolving(project);
  const evaluated = new Map<string, object>();
  Object.defineProperty(globalThis, Symbol.for(EVALUATED), { value: evaluated, configurable: true });
  const { ".js": loadScript, ".json": loadJson } = internals._extensions;

  const loadAsCommonJs: Load = (module, path) => {
    const { code, hasTopLevelAwait } = project.compiled(path, "commonjs");
    if (hasTopLevelAwait) throw new Error(`${path} has a top-level await, so it cannot be required. Import it.`);
    // In Node 20.17 and 20.18, any third argument means an ES module. Only a Node that can require one needs to be told.
    module._compile(code, path, CAN_REQUIRE_MODULES ? "commonjs" : undefined);
  };
  const loadCompiled: Load = (module, path) => {
    const imported = evaluated.get(path);
    if (imported !== undefined) module.exports = Object.create(null, liveExports(imported));
    else if (importsAreHooked && project.formatOf(path) === "module")
      module._compile(project.compiled(path, "module").code, path, "module");
    else loadAsCommonJs(module, path);
  };
  const hasChanged = (path: string): boolean => isAppFile(path) && project.snapshot.text(path) !== textOnDisk(path);

  internals._extensions[".js"] = (module, path) => {
    if (project.needsCompiling(path)) loadCompiled(module, path);
    else if (!CAN_REQUIRE_MODULES && /\.m?js$/.test(path) && project.declaredFormat(path) === "module")
      loadAsCommonJs(module, path);
    else if (hasChanged(path)) module._compile(project.snapshot.text(path), path);
    else loadScript(module, path);
  };
  internals._extensions[".json"] = (module, path) => {
    if (hasChanged(path)) module.exports = JSON.parse(project.snapshot.text(path));
    else loadJson(module, path);
  };
  // They are not enumerable, or Node would try them for every package's imports.
  for (const extension of [".ts", ".tsx", ".mts", ".cts", ".jsx"])
    Object.defineProperty(internals._extensions, extension, {
      value: loadCompiled,
      writable: true,
      configurable: true,
    });
}

function liveExports(namespace: object): PropertyDescriptorMap {
  const getters = Reflect.ownKeys(namespace).map((name) => [
    name,
    { enumerable: true, get: () => Reflect.get(namespace, name) },
  ]);
  return { __esModule: { value: true }, ...Object.fromEntries(getters) };
}

function textOnDisk(path: string): string | undefined {
  try {
    return readFileSync(path, "utf8").replace(/^\ufeff/, "");
  } catch {
    return undefined;
  }
}
