// TypeScript's compiler. Only the compiler's thread may import this.

import { createRequire } from "node:module";
import type { ts as TS } from "@ts-morph/common";
import { decodeText } from "../../../protocol/text-file.js";
import { digestOfFile, type Inputs, readIfThere } from "./jobs.js";

export type { TS };

// The package's own entry would add 3 MB of type libraries that are not needed. Its version is pinned for this path's sake.
export const ts: typeof TS = createRequire(import.meta.url)("@ts-morph/common/dist/typescript.js");

/** Reads UTF-8, or UTF-16 with a byte order mark, as tsc does. The file is noted in `inputs`. */
export function readText(path: string, inputs: Inputs, otherEncodings: "refuse" | "tolerate"): string | undefined {
  const bytes = readIfThere(path);
  inputs[path] = digestOfFile(bytes);
  if (bytes === undefined) return undefined;
  const text = decodeText(bytes);
  // Any other encoding would be read as UTF-8, which silently changes the app's strings.
  if (text === undefined && otherEncodings === "refuse") throw new Error(`${path} is not UTF-8. Save it as that.`);
  return text ?? bytes.toString().replace(/^\ufeff+/, "");
}

export function placeOf(file: TS.SourceFile, position: number): string {
  const { line, character } = file.getLineAndCharacterOfPosition(position);
  return `${file.fileName}:${line + 1}:${character + 1}`;
}

export const textOf = (diagnostic: TS.Diagnostic): string =>
  ts.flattenDiagnosticMessageText(diagnostic.messageText, " ");

/** Visits a node and everything in it. A visitor that returns false is not shown what is in that node. */
export function walk(node: TS.Node, visit: (node: TS.Node) => unknown): void {
  if (visit(node) !== false) ts.forEachChild(node, (child) => walk(child, visit));
}
