// A contract as a file: how it is written, and how it is read, with the place of whatever is wrong.

import { readFileSync } from "node:fs";
import { findNodeAtLocation, type Node, type ParseError, parseTree, printParseErrorCode } from "jsonc-parser";
import { byName, type Contract, mapSchemas } from "../../protocol/contract/contract.js";
import { mapAll, without } from "../../protocol/contract/marks.js";
import type { AppDescription } from "../../protocol/description.js";
import { messageOf, printable, SetupError } from "../../protocol/errors.js";
import type { JsonSchema } from "../../protocol/msgpack/shape.js";
import { decodeText } from "../../protocol/text-file.js";
import { checkContract, FORMAT_VERSION, Mistake, type Path } from "./file-check.js";

/** A default may be computed, as from the clock, and would then change the file each time. Only its being there is kept. */
function withoutDefaults(schema: JsonSchema, isInput: boolean): JsonSchema {
  return mapAll(schema, (each) =>
    "default" in each ? { ...without(each, "default"), ...(isInput && { "x-default": true }) } : each,
  );
}

export function contractText({ title, version, statuses, commands, schemas }: Contract): string {
  const file = {
    contract: FORMAT_VERSION,
    title,
    version,
    statuses: statuses && Object.fromEntries(Object.entries(statuses).sort(([a], [b]) => byName(a, b))),
    commands: commands.map((command) =>
      mapSchemas(command, (schema, side) => withoutDefaults(schema, side === "input")),
    ),
    schemas: Object.fromEntries(Object.entries(schemas).map(([name, schema]) => [name, withoutDefaults(schema, true)])),
  };
  // These are escaped by choice, since the text may be shown on a terminal.
  return JSON.stringify(file, undefined, 2).replace(/[\u007f-\u009f\u2028\u2029]/g, (c) => printable(c));
}

function placeOf(text: string, offset: number): string {
  const lines = text.slice(0, offset).split(/\r\n?|\n/);
  return `line ${lines.length}, column ${(lines.at(-1) as string).length + 1}`;
}

/** JSON would silently keep the later of two equal keys, as a careless merge leaves them. */
function repeatedKeyIn(node: Node): Node | undefined {
  const keys = new Set<unknown>();
  for (const child of node.children ?? []) {
    const key = node.type === "object" ? child.children?.[0] : undefined;
    if (key !== undefined && keys.has(key.value)) return key;
    keys.add(key?.value);
    const found = repeatedKeyIn(child);
    if (found !== undefined) return found;
  }
  return undefined;
}

/** The node at `path`, or the nearest around it if the file has nothing there. */
function nodeAt(tree: Node, path: Path): Node {
  return (path.length === 0 ? tree : findNodeAtLocation(tree, [...path])) ?? nodeAt(tree, path.slice(0, -1));
}

/** It also reads what `respack describe --json` prints for a server, which has no `schemas`. Throws a `SetupError`. */
export function readContractFile(path: string): Contract | AppDescription {
  let text: string | undefined;
  try {
    text = decodeText(readFileSync(path));
  } catch (error) {
    throw new SetupError(`${path} cannot be read: ${messageOf(error)}`);
  }
  if (text === undefined) throw new SetupError(`${path} is neither UTF-8 nor UTF-16. Save it as UTF-8.`);
  const wrong = (offset: number, what: string): SetupError =>
    new SetupError(printable(`${path}, ${placeOf(text, offset)}: ${what}.`, 1000));
  try {
    const errors: ParseError[] = [];
    const tree = parseTree(text, errors, { disallowComments: true });
    if (text.trim() === "") throw wrong(0, "the file is empty. Write it with respack describe --app app.ts --json");
    if (tree === undefined || errors.length > 0) {
      const [{ offset, error }] = errors;
      throw wrong(
        offset,
        `this is not JSON (${printParseErrorCode(error)
          .replace(/\B[A-Z]/g, " $&")
          .toLowerCase()})`,
      );
    }
    const repeated = repeatedKeyIn(tree);
    if (repeated !== undefined) throw wrong(repeated.offset, `the key ${JSON.stringify(repeated.value)} stands twice`);
    try {
      return checkContract(JSON.parse(text));
    } catch (error) {
      if (!(error instanceof Mistake)) throw error;
      throw wrong(nodeAt(tree, error.path).offset, `${error.path.join(".") || "the file"} ${error.message}`);
    }
  } catch (error) {
    throw error instanceof RangeError ? wrong(0, "the file is nested too deeply") : error;
  }
}
