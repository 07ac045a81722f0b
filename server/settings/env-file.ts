// --env-file: reads variables from files. Node's own parser differs between releases, and silently skips a bad line.

import { readFileSync } from "node:fs";
import { messageOf, SetupError } from "../../protocol/errors.js";
import { decodeText } from "../../protocol/text-file.js";

const BLANK = /[^\S\n]*(?:#.*)?(?:\n|$)/y;
const ASSIGNMENT =
  /[^\S\n]*(?:export[^\S\n]+)?([\w.-]+)[^\S\n]*=[^\S\n]*(?:"([^"]*)"|'([^']*)'|`([^`]*)`|([^\s"'`#][^#\n]*)|)[^\S\n]*(?:#.*)?(?:\n|$)/y;

function readBytes(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw new SetupError(`--env-file ${path} cannot be read: ${messageOf(error)}`, { cause: error });
  }
}

function decode(bytes: Buffer, path: string): string {
  const text = decodeText(bytes);
  if (text === undefined || text.includes("\0"))
    throw new SetupError(`--env-file ${path} is not UTF-8. Save it as that.`);
  return text.replace(/\r\n?/g, "\n");
}

function parse(text: string, path: string): Map<string, string> {
  const variables = new Map<string, string>();
  for (let at = 0; at < text.length; ) {
    BLANK.lastIndex = at;
    ASSIGNMENT.lastIndex = at;
    const [whole, name, double, single, backtick, bare] = BLANK.exec(text) ?? ASSIGNMENT.exec(text) ?? [];
    // The line is not shown, since it may hold a secret.
    if (whole === undefined) {
      const line = text.slice(0, at).split("\n").length;
      throw new SetupError(`Line ${line} of --env-file ${path} is not NAME=value. Check its name and its quotes.`);
    }
    if (name !== undefined)
      variables.set(name, double?.replaceAll("\\n", "\n") ?? single ?? backtick ?? bare?.trim() ?? "");
    at += whole.length;
  }
  return variables;
}

/** The variables that files have set. Reading the files again may change them. */
const fromFiles: Set<string> = new Set();

/** A later file wins over an earlier one, and a variable that is already set wins over both. */
export function loadEnvFiles(paths: string[], env: NodeJS.ProcessEnv, isAgain = false): void {
  const variables = new Map(paths.flatMap((path) => [...parse(decode(readBytes(path), path), path)]));
  if (isAgain) for (const name of fromFiles) delete env[name];
  for (const [name, value] of variables) {
    if (env[name] === undefined) fromFiles.add(name);
    env[name] ??= value;
  }
}
