// Makes a module that Node can run out of what TypeScript emits.

import { isBuiltin } from "node:module";
import { pathToFileURL } from "node:url";
import {
  ANNOUNCE_EXPORTS,
  commonJsNames,
  DECLARE_IMPORT_META,
  IMPORT_META,
  MARK_RESOLVE,
  requireBuiltins,
} from "../preamble.js";
import type { Compiled, Format, Inputs, Tsconfig } from "./jobs.js";
import { type Emitted, emit } from "./program.js";
import { freeNames, outline } from "./syntax.js";
import { type TS, ts, walk } from "./typescript.js";

const parse = (code: string): TS.SourceFile => ts.createSourceFile("emitted.mjs", code, ts.ScriptTarget.ESNext, true);

/** Replaces each node for which `replacement` gives a text. No line is added or lost. */
function rewrite(file: TS.SourceFile, replacement: (node: TS.Node) => string | undefined): string {
  let code = "";
  let copied = 0;
  walk(file, (node) => {
    const text = replacement(node);
    if (text === undefined) return true;
    code += file.text.slice(copied, node.getStart()) + text;
    copied = node.end;
    return false;
  });
  return code + file.text.slice(copied);
}

function isMetadataType(node: TS.Node): boolean {
  if (node.parent === undefined || ts.isArrayLiteralExpression(node)) return false;
  const argument = ts.isArrayLiteralExpression(node.parent) ? node.parent : node;
  const call = argument.parent;
  return ts.isCallExpression(call) && call.arguments[1] === argument && call.expression.getText() === "__metadata";
}

function forModule(node: TS.Node): string | undefined {
  // Node 22 dropped `assert { type: "json" }`, and JSON needs no attribute here.
  if (ts.isImportAttributes(node)) return node.getText().replace(/./g, " ");
  // Where two entities import each other, one class does not exist yet, and to name it would throw.
  if (isMetadataType(node)) return `(() => { try { return ${node.getText()}; } catch { return Object; } })()`;
  return undefined;
}

const forCommonJs = (node: TS.Node): string | undefined =>
  ts.isMetaProperty(node) && node.keywordToken === ts.SyntaxKind.ImportKeyword ? IMPORT_META : undefined;

function assemble(path: string, preamble: string, code: string, { map }: Emitted): string {
  const shifted = { ...map, sources: [pathToFileURL(path).href], mappings: `;${map.mappings}` };
  const encoded = Buffer.from(JSON.stringify(shifted)).toString("base64");
  return `${preamble}\n${code}\n//# sourceMappingURL=data:application/json;base64,${encoded}`;
}

export function compileModule(
  path: string,
  format: Format,
  options: Tsconfig["options"] | undefined,
  inputs: Inputs,
): Compiled {
  const asModule = emit(path, "module", options, inputs);
  const file = parse(asModule.code);
  const free = freeNames(file);
  const facts = outline(file, free);
  if (format === "commonjs") {
    const emitted = emit(path, "commonjs", options, inputs);
    const usesMeta = emitted.code.includes("import.meta");
    const code = usesMeta ? rewrite(parse(emitted.code), forCommonJs) : emitted.code;
    const preamble = usesMeta ? `"use strict";${DECLARE_IMPORT_META}` : "";
    return { ...facts, code: assemble(path, preamble, code, emitted) };
  }
  const builtins = Object.keys(facts.imports).filter((name) => isBuiltin(name) && !facts.imports[name].lazy);
  const preamble = [
    ANNOUNCE_EXPORTS,
    commonJsNames((name) => free.has(name)),
    requireBuiltins(builtins),
    asModule.code.includes("import.meta.resolve") ? MARK_RESOLVE : "",
    asModule.code.includes("import.meta.env") ? "import.meta.env ??= process.env;" : "",
  ].join("");
  const code = rewrite(file, forModule) + (facts.assignsExports ? "\nexport default module.exports;" : "");
  return { ...facts, code: assemble(path, preamble, code, asModule) };
}
