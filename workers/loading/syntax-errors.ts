// Finds the file and line of a syntax error that Node raised. Node leaves them out of the error's message.

import { spawnSync } from "node:child_process";
import { SourceMap } from "node:module";
import { fileURLToPath } from "node:url";
import { type Compiled, type Format, readIfThere } from "./compiler/jobs.js";
import { compiledKey, fileOfKey, type Sources } from "./sources.js";

/** Each check starts a process. The faulty file is among the last that were read. */
const MOST_CHECKS = 40;

const compiledCode = (path: string, format: Format, sources: Sources): string | undefined =>
  (sources[compiledKey(path, format)] as Compiled | undefined)?.code;

/** `line` is a line of `code`, which is what Node was given for the file. */
function placeIn(path: string, code: string | undefined, line: number): string {
  const encoded = /sourceMappingURL=data:application\/json;base64,(.*)$/.exec(code ?? "")?.[1];
  if (encoded === undefined) return `${path}:${line}`;
  const map = new SourceMap(JSON.parse(Buffer.from(encoded, "base64").toString()));
  const entry = map.findEntry(line - 1, Number.MAX_SAFE_INTEGER);
  return "originalLine" in entry ? `${path}:${entry.originalLine + 1}` : path;
}

/** For CommonJS, and for an import of a name that is not exported, the stack begins with the place. */
function placeFromStack(stack: string, sources: Sources): string | undefined {
  const [, file, line] = /^(.+):(\d+)\n/.exec(stack) ?? [];
  if (file === undefined || file.startsWith("SyntaxError")) return undefined;
  const isModule = file.startsWith("file:");
  const path = isModule ? fileURLToPath(file) : file;
  return placeIn(path, compiledCode(path, isModule ? "module" : "commonjs", sources), Number(line));
}

/** For an ES module, Node tells the place only when it ends with the error. So `node --check` is shown each file. */
function placeFromCheck(message: string, app: string, sources: Sources): string | undefined {
  const files = new Set([app, ...Object.keys(sources).flatMap((key) => fileOfKey(key) ?? [])]);
  for (const path of [...files].reverse().slice(0, MOST_CHECKS)) {
    const code = compiledCode(path, "module", sources);
    const input = code ?? (/\.m?js$/.test(path) ? readIfThere(path) : undefined);
    if (input === undefined) continue;
    const { stderr } = spawnSync(process.execPath, ["--check", "--input-type=module"], { input, env: {} });
    const line = /^\[stdin\]:(\d+)/.exec(String(stderr))?.[1];
    if (line !== undefined && stderr.includes(message)) return placeIn(path, code, Number(line));
  }
  return undefined;
}

/** Adds the place to the error's message, if the error is about the syntax of a file. */
export function addPlace(error: SyntaxError, app: string, sources: Sources): void {
  const stack = String(error.stack);
  const fromParser = /^[^\n]*\n +at [^\n]*node:internal\/modules\/esm/.test(stack);
  const place = fromParser ? placeFromCheck(error.message, app, sources) : placeFromStack(stack, sources);
  if (place !== undefined) error.message += ` at ${place}`;
}
