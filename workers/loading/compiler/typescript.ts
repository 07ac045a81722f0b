// TypeScript's compiler. Only the compiler's thread may import this.

import { isUtf8 } from "node:buffer";
import { createRequire } from "node:module";
import type { ts as TS } from "@ts-morph/common";
import { digestOfFile, type Inputs, readIfThere } from "./jobs.js";

export type { TS };

// The package's own entry would add 3 MB of type libraries that are not needed. Its version is pinned for this path's sake.
export const ts: typeof TS = createRequire(import.meta.url)("@ts-morph/common/dist/typescript.js");

/** Reads UTF-8, or UTF-16 with a byte order mark, as tsc does. The file is noted in `inputs`. */
export function readText(path: string, inputs: Inputs, otherEncodings: "refuse" | "tolerate"): string | undefined {
  const bytes = readIfThere(path);
  inputs[path] = digestOfFile(bytes);
  if (bytes === undefined) return undefined;
  if (bytes[0] === 0xfe && bytes[1] === 0xff && bytes.length % 2 === 0) bytes.swap16();
  const wide = bytes[0] === 0xff && bytes[1] === 0xfe;
  // Any other encoding would be read as UTF-8, which silently changes the app's strings.
  if (!wide && otherEncodings === "refuse" && !isUtf8(bytes)) throw new Error(`${path} is not UTF-8. Save it as that.`);
  return bytes.toString(wide ? "utf16le" : "utf8").replace(/^\ufeff+/, "");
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
