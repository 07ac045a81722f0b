// An app's files as modules: which are compiled, with what options, and whether each is an ES module or CommonJS.

import { readFileSync } from "node:fs";
import { isBuiltin } from "node:module";
import { dirname, resolve } from "node:path";
import { Compiler, cacheFolderFor } from "./compiler/compiler.js";
import type { Compiled, Format, Import, Job, Tsconfig } from "./compiler/jobs.js";
import {
  hasCommonJsExports,
  hasModuleSyntax,
  isAppFile,
  isInstalled,
  isRespack,
  isTypeScript,
  namesImported,
  nearest,
  readManifest,
} from "./files.js";
import { findAlias, findFile, findRequired, isPath } from "./resolve.js";
import { compiledKey, type Snapshot } from "./sources.js";

/** Node has `require()` of ES modules from 20.19 and 22.12 on. */
export const CAN_REQUIRE_MODULES: boolean = (process.features as { require_module?: boolean }).require_module === true;

export class Project {
  readonly compiler: Compiler;

  /** `app` is the real path of the app's file. */
  constructor(
    readonly app: string,
    readonly snapshot: Snapshot,
  ) {
    this.compiler = new Compiler(cacheFolderFor(app));
  }

  private run<Value>(job: Job): Value {
    const answer = this.compiler.run<Value>(job);
    for (const path of Object.keys(answer.inputs))
      if (isAppFile(path) && !path.endsWith(".d.ts")) this.snapshot.follow(path);
    if ("fault" in answer) throw new Error(answer.fault);
    return answer.value;
  }

  private tsconfig(path: string): Tsconfig {
    return this.snapshot.remember(`tsconfig ${path}`, () => {
      const tsconfig = this.run<Tsconfig>({ kind: "tsconfig", path });
      for (const warning of tsconfig.warnings) process.emitWarning(warning);
      return tsconfig;
    });
  }

  /** The options of the tsconfig.json nearest to a file. A file that has none is compiled as the app is. */
  private optionsOf(file: string): Tsconfig["options"] | undefined {
    const path = this.snapshot.remember(`tsconfig for ${dirname(file)}`, () => nearest("tsconfig.json", file) ?? "");
    if (path === "") return file === this.app ? undefined : this.optionsOf(this.app);
    const { options, references } = this.tsconfig(path);
    const name = file.replaceAll("\\", "/");
    const owner = references.find(({ includes }) => includes.some((pattern) => new RegExp(pattern).test(name)));
    return owner === undefined ? options : this.tsconfig(owner.path).options;
  }

  compiled(path: string, format: Format): Compiled {
    return this.snapshot.remember(compiledKey(path, format), () =>
      this.run<Compiled>({ kind: "module", path, format, options: this.optionsOf(path) }),
    );
  }

  /** What a file's extension or its package.json says. Without a `type` there, CommonJS is only the default. */
  declaredFormat(path: string): Format {
    if (/\.[cm][jt]s$/.test(path)) return path.at(-3) === "m" ? "module" : "commonjs";
    return this.snapshot.remember(`type of ${dirname(path)}`, () => {
      const manifest = nearest("package.json", path);
      return manifest !== undefined && readManifest(manifest).type === "module" ? "module" : "commonjs";
    });
  }

  /** JavaScript is compiled only if Node could not run it where it is, so a built app needs no compiler. */
  needsCompiling(path: string): boolean {
    if (isTypeScript(path) || path.endsWith(".jsx")) return true;
    if (!path.endsWith(".js") || !isAppFile(path)) return false;
    return this.snapshot.remember(`misplaced ${path}`, () => {
      const text = this.snapshot.text(path);
      if (this.declaredFormat(path) === "commonjs") return hasModuleSyntax(text);
      return hasCommonJsExports(text) && !hasModuleSyntax(text);
    });
  }

  /** The format in which a script runs. It is the declared format, unless the script could not run in that format. */
  formatOf(path: string): Format {
    return this.snapshot.remember(`format of ${path}`, () => {
      const declared = this.declaredFormat(path);
      if (!this.needsCompiling(path)) {
        const undeclared = declared === "commonjs" && path.endsWith(".js") && !isAppFile(path);
        return undeclared && hasModuleSyntax(readFileSync(path, "utf8")) ? "module" : declared;
      }
      // An ES module does not see later changes to what CommonJS exports.
      // So when the app is an ES module, the files that it imports are compiled to ES modules too.
      const followsApp = path !== this.app && !path.endsWith(".cts") && this.appIsModule();
      const likely = declared === "module" || followsApp ? "module" : "commonjs";
      const { assignsExports, hasTopLevelAwait } = this.compiled(path, likely);
      if (assignsExports) return hasTopLevelAwait ? "module" : "commonjs";
      return likely === "module" || !this.canBeRequired(path) ? "module" : "commonjs";
    });
  }

  private appIsModule(): boolean {
    try {
      return this.formatOf(this.app) === "module";
    } catch {
      // The first app's mistake is reported when that app is loaded. It is no fault of a later app in this thread.
      return this.declaredFormat(this.app) === "module";
    }
  }

  /** Whether neither a file nor anything that it imports has a top-level `await` or is an ES module. */
  private canBeRequired(start: string): boolean {
    const reached = new Set([start]);
    for (const path of reached) {
      if (!this.needsCompiling(path)) {
        if (isRespack(path) || !/\.m?js$/.test(path) || this.formatOf(path) === "commonjs") continue;
        return false;
      }
      if (this.declaredFormat(path) === "module") return false;
      const { imports, hasTopLevelAwait } = this.compiled(path, "commonjs");
      if (hasTopLevelAwait) return false;
      for (const [specifier, { lazy }] of Object.entries(imports)) {
        if (lazy || isBuiltin(specifier)) continue;
        const found = this.required(specifier, path);
        if ("file" in found) reached.add(found.file);
        else if (found.fault === "not exported") return false;
      }
    }
    return true;
  }

  /** What `importer` takes from `specifier`. Gives undefined if the import needs no help, or its specifier is computed. */
  importOf(specifier: string, importer: string): Import | undefined {
    if (this.needsCompiling(importer)) {
      const { imports } = this.compiled(importer, this.formatOf(importer));
      return Object.hasOwn(imports, specifier) ? imports[specifier] : undefined;
    }
    if (!importer.endsWith(".js") || isBuiltin(specifier)) return undefined;
    const names = namesImported(specifier, this.snapshot.text(importer));
    return names.length === 0 ? undefined : { names, whole: true, lazy: false };
  }

  private required(specifier: string, importer: string): ReturnType<typeof findRequired> {
    const file = this.find(specifier, importer);
    return file === undefined ? findRequired(specifier, importer) : { file };
  }

  /** Finds a file by its path or by an alias. Packages are left to Node. */
  find(specifier: string, importer: string): string | undefined {
    if (!isAppFile(importer) || isBuiltin(specifier)) return undefined;
    return this.snapshot.remember(`import ${specifier} from ${importer}`, () => {
      if (isPath(specifier)) {
        const isFolder = /(^|\/)\.{0,2}$/.test(specifier);
        return findFile(resolve(importer, "..", specifier) + (isFolder ? "/" : ""), importer);
      }
      if (!isTypeScript(importer)) return undefined;
      const own = findAlias(specifier, importer, this.optionsOf(importer) ?? {});
      if (own !== undefined || isInstalled(importer) || !isTypeScript(this.app)) return own;
      return findAlias(specifier, importer, this.optionsOf(this.app) ?? {});
    });
  }

  /** The names that a file which is compiled to CommonJS exports, with those of its `export *`. */
  exportsOf(start: string): string[] {
    const reached = new Set([start]);
    const names: string[] = [];
    for (const path of reached) {
      const { exports, stars } = this.compiled(path, "commonjs");
      names.push(...exports);
      for (const found of stars.map((specifier) => this.required(specifier, path)))
        if ("file" in found && this.needsCompiling(found.file)) reached.add(found.file);
    }
    return names;
  }
}
