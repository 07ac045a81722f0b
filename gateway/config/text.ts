// A configuration file's bytes as a tree of values, each of which can say where it stands.

import { type Node, type ParseError, parseTree, printParseErrorCode } from "jsonc-parser";
import { printable, SetupError } from "../../protocol/errors.js";
import { decodeText } from "../../protocol/text-file.js";

function textOf(bytes: Buffer, file: string): string {
  const text = decodeText(bytes);
  if (text !== undefined) return text;
  if (bytes.includes(0)) throw new SetupError(`${file} is neither UTF-8 nor UTF-16. Save it as UTF-8.`);
  const misread = bytes.toString();
  throw new SetupError(
    `${file}, line ${lineAt(misread, misread.indexOf("\ufffd"))}: this is not UTF-8. Save the file as UTF-8.`,
  );
}

const lineAt = (text: string, offset: number): number => text.slice(0, offset).split(/\r\n?|\n/).length;

/** A value in the file. No error message quotes a value, because a value may be a token or a password. */
export class Entry {
  private constructor(
    private readonly node: Node,
    private readonly path: string,
    private readonly locate: (offset: number) => string,
  ) {}

  /** Takes JSON with comments and trailing commas. */
  static read(bytes: Buffer, file: string): Entry {
    const text = textOf(bytes, file);
    const locate = (offset: number): string => `${file}, line ${lineAt(text, offset)}`;
    const errors: ParseError[] = [];
    const tree = parseTree(text, errors, { allowTrailingComma: true });
    if (tree !== undefined && errors.length === 0) return new Entry(tree, "", locate);
    const why = printParseErrorCode(errors[0].error)
      .replace(/(?<=[a-z])[A-Z]/g, " $&")
      .toLowerCase();
    throw new SetupError(`${locate(errors[0].offset)}: this is not JSON (${why}).`);
  }

  fail(complaint: string): never {
    throw new SetupError(`${this.locate(this.node.offset)}: ${printable(this.path) || "the file"} ${complaint}.`);
  }

  /** An object's values by key. A null counts as left out, as it does for rfront. */
  entries(): Map<string, Entry> {
    if (this.node.type !== "object") this.fail("must be an object, in { }");
    const entries = new Map<string, Entry>();
    for (const property of this.node.children ?? []) {
      const [{ value: key }, value] = property.children as Node[];
      const entry = new Entry(value, this.path === "" ? key : `${this.path}.${key}`, this.locate);
      if (entries.has(key)) entry.fail("is given twice");
      if (value.type !== "null") entries.set(key, entry);
    }
    return entries;
  }

  /** An object that may have only these keys. A misspelt `except` must not pass for an empty one. */
  fields<Key extends string>(...keys: Key[]): Partial<Record<Key, Entry>> {
    const entries = this.entries();
    for (const [key, entry] of entries)
      if (!keys.includes(key as Key)) entry.fail(`is no known key. Here there are ${keys.join(", ")}`);
    return Object.fromEntries(entries) as Partial<Record<Key, Entry>>;
  }

  items(): Entry[] {
    if (this.node.type !== "array") this.fail("must be a list, in [ ]");
    return (this.node.children ?? []).map((node, i) => new Entry(node, `${this.path}[${i}]`, this.locate));
  }

  text(): string {
    return this.node.type === "string" ? this.node.value : this.fail("must be text, in double quotes");
  }

  /**
   * Reads a string with `read`, and fails if `read` rejects the string. `expected` completes the message "must be …".
   */
  textAs<T>(expected: string, read: (text: string) => T | undefined | false): T {
    return read(this.text()) || this.fail(`must be ${expected}`);
  }

  port(): number {
    const { value } = this.node;
    return Number.isInteger(value) && value >= 0 && value <= 65535
      ? value
      : this.fail("must be a whole number from 0 to 65535");
  }
}
