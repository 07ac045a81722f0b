// What `import` does with an app's files. Node calls these steps in the app's thread, or in a thread for hooks.

import { isBuiltin, type ResolveFnOutput, type ResolveHookContext } from "node:module";
import { fileURLToPath, pathToFileURL } from "node:url";
import { codeOfFacade, FACADE_FORMAT, type Facade, facadeAt, urlOfFacade } from "./facade.js";
import { isAppFile } from "./files.js";
import { RESOLVE_ONLY, SELF, withCommonJsNames } from "./preamble.js";
import type { Project } from "./project.js";
import { findAfterFailure, findRequired } from "./resolve.js";

export interface Loaded {
  format: "module";
  source: string;
  shortCircuit: true;
}

/**
 * Resolving yields at most once, with the arguments for Node's `nextResolve`, and is resumed with the result.
 * That lets the same code serve Node's synchronous hooks and its asynchronous hooks.
 */
export type Resolving = Generator<[specifier: string, context: ResolveHookContext], ResolveFnOutput, ResolveFnOutput>;

const ON_BEHALF = "respack-import:";

/** A specifier that is resolved as if the file `importer` had imported it. */
export const onBehalfOf = (importer: string, specifier: string): string =>
  ON_BEHALF + encodeURIComponent(JSON.stringify([pathToFileURL(importer).href, specifier]));

const pathOf = (url: string | undefined): string | undefined =>
  url?.startsWith("file:") ? fileURLToPath(url) : undefined;

const builtinExports = (name: string): object => process.getBuiltinModule(name) ?? {};

export class ImportHooks {
  constructor(private readonly project: Project) {}

  *resolve(given: string, context: ResolveHookContext): Resolving {
    if (given === SELF) return { url: String(context.parentURL), format: "module", shortCircuit: true };
    if (given.startsWith(RESOLVE_ONLY)) return yield* this.locate(given.slice(RESOLVE_ONLY.length), context);
    if (given.startsWith(ON_BEHALF)) {
      const [parentURL, specifier] = JSON.parse(decodeURIComponent(given.slice(ON_BEHALF.length)));
      return yield* this.locate(specifier, { ...context, parentURL });
    }
    const found = yield* this.locate(given, context);
    const facade = this.facadeFor(found.url, given, pathOf(context.parentURL));
    if (facade === undefined) return found;
    const format = FACADE_FORMAT as ResolveFnOutput["format"];
    return { url: urlOfFacade(facade), format, importAttributes: {}, shortCircuit: true };
  }

  /** Looks where tsc would, then asks Node, and then tries what only `require()` or a bundler would find. */
  private *locate(specifier: string, context: ResolveHookContext): Resolving {
    const importer = pathOf(context.parentURL);
    if (importer === undefined) return yield [specifier, context];
    const { project } = this;
    // The query is kept, since it makes another instance of a module.
    const [, name, query] = /^(.[^?#]*)(.*)$/s.exec(specifier) ?? ["", "", ""];
    const named = pathOf(name);
    let path = named !== undefined && isAppFile(named) ? project.find(named, named) : project.find(name, importer);
    let byNode: ResolveFnOutput | undefined;
    if (path === undefined) {
      try {
        byNode = yield [specifier, context];
        path = pathOf(byNode.url);
        if (path === undefined) return byNode;
      } catch (error) {
        path = findAfterFailure(name, importer, error) ?? this.findOnlyRequirable(specifier, importer, error);
      }
    }
    const url = pathToFileURL(path).href + query;
    if (project.needsCompiling(path)) return { url, format: "module", shortCircuit: true };
    if (path.endsWith(".json")) return { url, format: "json", importAttributes: { type: "json" }, shortCircuit: true };
    return byNode ?? { url, shortCircuit: true };
  }

  private findOnlyRequirable(specifier: string, importer: string, error: unknown): string {
    const found = isAppFile(importer) && findRequired(specifier, importer);
    if (found && "file" in found) return found.file;
    throw error;
  }

  /** Gives undefined where Node can link the importer to `url` itself. */
  private facadeFor(url: string, specifier: string, importer: string | undefined): Facade | undefined {
    if (importer === undefined || !isAppFile(importer)) return undefined;
    const { project } = this;
    const wanted = project.importOf(specifier, importer);
    if (wanted === undefined) return undefined;
    if (isBuiltin(url)) {
      // Without Node's declarations, the compiler cannot tell that `IncomingHttpHeaders` is only a type.
      const types = wanted.names.filter((name) => /^[A-Z]/.test(name) && !(name in builtinExports(url)));
      return types.length === 0 ? undefined : { path: url, names: types, whole: true, interop: false };
    }
    const path = pathOf(url);
    if (path === undefined) return undefined;
    if (/\.(json|node)$/.test(path)) {
      const keys = wanted.whole && path.endsWith(".json") ? keysOf(project.snapshot.text(path)) : [];
      return { path, names: [...wanted.names, ...keys], whole: false, interop: false };
    }
    if (project.formatOf(path) === "module") return undefined;
    return { ...wanted, path, interop: project.declaredFormat(importer) === "commonjs" };
  }

  /** Gives undefined for what Node is to load itself. */
  load(url: string): Loaded | undefined {
    const source = this.sourceOf(url);
    return source === undefined ? undefined : { format: "module", source, shortCircuit: true };
  }

  private sourceOf(url: string): string | undefined {
    const { project } = this;
    const facade = facadeAt(url);
    if (facade !== undefined) return codeOfFacade(facade);
    const path = pathOf(url);
    if (path === undefined || !isAppFile(path)) return undefined;
    project.snapshot.follow(path);
    if (project.needsCompiling(path)) {
      if (project.formatOf(path) === "module") return project.compiled(path, "module").code;
      return codeOfFacade({ path, names: project.exportsOf(path), whole: false, interop: true });
    }
    const isModule = /\.m?js$/.test(path) && project.formatOf(path) === "module";
    return isModule ? withCommonJsNames(project.snapshot.text(path)) : undefined;
  }
}

function keysOf(json: string): string[] {
  try {
    return json.trimStart().startsWith("{") ? Object.keys(JSON.parse(json)) : [];
  } catch {
    // `require()` will report the mistake, with the file's name.
    return [];
  }
}
