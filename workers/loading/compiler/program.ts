// Runs TypeScript on one file. Types are not checked, and other files are read only where they change what is emitted.

import { realpathSync } from "node:fs";
import { isFile, isTypeScript } from "../files.js";
import { usesStandardDecorators } from "./decorators.js";
import type { Format, Inputs, Tsconfig } from "./jobs.js";
import { importsThatShapeCode, specifierOf } from "./syntax.js";
import { placeOf, readText, type TS, textOf, ts, walk } from "./typescript.js";

export interface Emitted {
  code: string;
  map: { mappings: string; sources: string[] };
}

const WITHOUT_TSCONFIG: TS.CompilerOptions = { experimentalDecorators: true, emitDecoratorMetadata: true };

function optionsFor(given: TS.CompilerOptions, format: Format): TS.CompilerOptions {
  const { jsx, target = ts.ScriptTarget.ESNext } = given;
  const keepsJsx = jsx === undefined || jsx === ts.JsxEmit.Preserve || jsx === ts.JsxEmit.ReactNative;
  return {
    ...given,
    // Node 20 runs ES2022, and has neither decorators nor `using`. The app's target decides only what a class field means.
    target: ts.ScriptTarget.ES2022,
    useDefineForClassFields: given.useDefineForClassFields ?? target >= ts.ScriptTarget.ES2022,
    // Node16 leaves `import()` as it is, so that CommonJS can still import an ES module.
    module: format === "module" ? ts.ModuleKind.Preserve : ts.ModuleKind.Node16,
    moduleResolution: ts.ModuleResolutionKind.Bundler,
    jsx: keepsJsx ? (given.jsxImportSource ? ts.JsxEmit.ReactJSX : ts.JsxEmit.React) : jsx,
    verbatimModuleSyntax: false,
    preserveConstEnums: true,
    allowJs: true,
    sourceMap: true,
    newLine: ts.NewLineKind.LineFeed,
    noLib: true,
    noCheck: true,
    types: [],
    suppressOutputPathCheck: true,
  };
}

/** `verbatimModuleSyntax` runs an imported module even if no name from it is used. This does so, and still drops types. */
const keepImportedModules: TS.TransformerFactory<TS.SourceFile> = () => (file) =>
  ts.factory.updateSourceFile(
    file,
    file.statements.flatMap((statement): TS.Statement[] => {
      if (!ts.isImportDeclaration(statement) || statement.importClause?.isTypeOnly !== false) return [statement];
      const specifier = ts.factory.createStringLiteral(specifierOf(statement) ?? "");
      return [ts.factory.createImportDeclaration(undefined, undefined, specifier), statement];
    }),
  );

/** Barrel files of a project reach the same declarations again and again. */
const parsed = new Map<string, TS.SourceFile>();

function createProgram(path: string, options: TS.CompilerOptions, format: Format, inputs: Inputs): TS.Program {
  const lookUp = {
    fileExists: isFile,
    getCurrentDirectory: () => "/",
    readFile: (file: string) => readText(file, inputs, "tolerate"),
    realpath: realpathSync,
  };
  const host: TS.CompilerHost = {
    ...lookUp,
    getSourceFile(name) {
      const isRoot = name === path;
      const text = readText(name, inputs, isRoot ? "refuse" : "tolerate");
      if (text === undefined) return undefined;
      if (!isRoot && parsed.get(name)?.text === text) return parsed.get(name);
      const impliedNodeFormat = isRoot && format === "commonjs" ? ts.ModuleKind.CommonJS : ts.ModuleKind.ESNext;
      const file = ts.createSourceFile(
        name,
        text,
        { languageVersion: ts.ScriptTarget.ESNext, impliedNodeFormat },
        true,
      );
      if (!isRoot) parsed.set(name, file);
      return file;
    },
    resolveModuleNameLiterals(literals, from, _redirect, _options, file) {
      const wanted = isTypeScript(from) ? importsThatShapeCode(file) : new Set();
      return literals.map(({ text }) => {
        const found = wanted.has(text) ? ts.resolveModuleName(text, from, options, lookUp).resolvedModule : undefined;
        return { resolvedModule: found && isTypeScript(found.resolvedFileName) ? found : undefined };
      });
    },
    getDefaultLibFileName: () => "lib.d.ts",
    getCanonicalFileName: (name) => name,
    useCaseSensitiveFileNames: () => true,
    getNewLine: () => "\n",
    writeFile: () => {},
  };
  return ts.createProgram([path], options, host);
}

function refuseMistakes(program: TS.Program, file: TS.SourceFile): void {
  // The first codes are the parser's. Later ones complain of types in a JavaScript file, which compile all the same.
  const fault = program.getSyntacticDiagnostics(file).find(({ code }) => code < 8000 || code >= 9000);
  if (fault !== undefined) throw new Error(`Unexpected token at ${placeOf(file, fault.start)}. ${textOf(fault)}`);
  if (program.getCompilerOptions().experimentalDecorators || !file.text.includes("@")) return;
  walk(file, (node) => {
    // TypeScript would leave the decorator out.
    if (ts.isDecorator(node) && ts.isParameter(node.parent))
      throw new Error(
        `The decorator at ${placeOf(file, node.getStart())} needs "experimentalDecorators" in tsconfig.json.`,
      );
  });
}

export function emit(
  file: string,
  format: Format,
  configured: Tsconfig["options"] | undefined,
  inputs: Inputs,
): Emitted {
  const path = file.replaceAll("\\", "/");
  const given = (configured as TS.CompilerOptions | undefined) ?? WITHOUT_TSCONFIG;
  let program = createProgram(path, optionsFor(given, format), format, inputs);
  if (configured === undefined && usesStandardDecorators(program, path))
    program = createProgram(path, optionsFor({}, format), format, inputs);
  const source = program.getSourceFile(path);
  if (source === undefined) throw new Error(`${path} cannot be read.`);
  refuseMistakes(program, source);
  const emitted: Emitted = { code: "", map: { mappings: "", sources: [] } };
  const write = (name: string, text: string): void => {
    if (name.endsWith(".map")) emitted.map = JSON.parse(text);
    else emitted.code = text.replace(/\/\/# sourceMappingURL=.*\s*$/, "").replace(/^#!/, "//");
  };
  program.emit(source, write, undefined, false, { before: given.verbatimModuleSyntax ? [keepImportedModules] : [] });
  return emitted;
}
