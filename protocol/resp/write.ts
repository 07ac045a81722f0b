// Writes any RESP value.

import { Writer } from "../bytes/writer.js";
import { isBytes, isMap, isSet } from "../kinds.js";
import { toRespInput } from "./plain.js";
import type { RespEntry, RespInput, RespValue } from "./value.js";
import { BULK } from "./value.js";

/** The version that a value is fitted to. Without one, every type is written as it is given. */
export type Protocol = 2 | 3 | undefined;

const code = (type: string): number => type.charCodeAt(0);

/** Writes a line. Line breaks in `text` become spaces, so that it can never pass for a further reply. */
export function writeLine(writer: Writer, type: string, text: string): void {
  writer.text(`${type}${text.replace(/[\r\n]/g, " ")}\r\n`);
}

export function writeBlob(writer: Writer, value: string | Uint8Array, type = BULK): void {
  if (typeof value === "string") {
    writer.header(type, Buffer.byteLength(value));
    writer.text(value);
  } else {
    writer.header(type, value.length);
    writer.append(value);
  }
  writer.crlf();
}

export type Aggregate = "array" | "set" | "map" | "bulk";

/** An aggregate whose contents are RESP already, so that it holds no object for each item. */
export class Collected {
  private count = 0;
  private readonly contents: Buffer;

  /** A map's items are its keys and values by turns, and a bulk string's are its pieces. Throws a `LimitError` past `most` bytes. */
  constructor(
    items: Iterable<RespInput>,
    private readonly kind: Aggregate,
    private readonly protocol: Protocol,
    most: number,
  ) {
    const writer = new Writer();
    const fill = (): void => {
      for (const item of items) {
        if (kind !== "bulk") writeResp(writer, item, protocol);
        else if (isBytes(item)) writer.append(item);
        else writer.text(String(item));
        writer.expect(0);
        this.count++;
      }
      if (kind === "map" && this.count % 2 !== 0) throw new TypeError("A map needs a value after each key.");
      if (kind === "bulk") this.count = writer.at;
      writer.expect(`*${this.count}\r\n${kind === "bulk" ? "\r\n" : ""}`.length);
    };
    try {
      writer.bounded(fill, undefined, most);
      this.contents = writer.take();
    } finally {
      writer.release();
    }
  }

  writeTo(writer: Writer): void {
    const { kind, count } = this;
    if (kind === "bulk") writer.header(BULK, count);
    else if (kind === "array" || this.protocol === 2) writer.header(code("*"), count);
    else if (kind === "set") writer.header(code("~"), count);
    else writer.header(code("%"), count / 2);
    writer.append(this.contents);
    if (kind === "bulk") writer.crlf();
  }
}

export function writeResp(writer: Writer, value: RespInput, protocol: Protocol): void {
  if (typeof value === "string" || isBytes(value)) writeBlob(writer, value);
  else if (typeof value === "number") {
    if (Number.isSafeInteger(value)) writeInteger(writer, value);
    else writeDouble(writer, value, protocol);
  } else if (typeof value === "bigint") {
    writeExact(writer, { type: BigInt.asIntN(64, value) === value ? "integer" : "big-number", value }, protocol);
  } else if (typeof value === "boolean") writeExact(writer, { type: "boolean", value }, protocol);
  else if (value === null) writeExact(writer, { type: "null" }, protocol);
  else if (Array.isArray(value)) writeItems(writer, "*", value, protocol);
  else if (isSet<RespInput>(value)) writeItems(writer, "~", [...value], protocol);
  else if (isMap(value)) writeEntries(writer, "%", [...value] as RespEntry[], protocol);
  else if (value instanceof Collected) value.writeTo(writer);
  else writeExact(writer, value as RespValue, protocol);
}

function writeInteger(writer: Writer, n: number | bigint): void {
  if (typeof n === "number" ? !Number.isSafeInteger(n) : BigInt.asIntN(64, n) !== n) {
    throw new TypeError(`${n} cannot be written as a RESP integer.`);
  }
  if (typeof n === "number" && n >= 0) writer.header(code(":"), n);
  else writer.text(`:${n}\r\n`);
}

function writeDouble(writer: Writer, n: number, protocol: Protocol): void {
  const text = Object.is(n, -0) ? "-0" : String(n).replace("Infinity", "inf").replace("NaN", "nan");
  if (protocol === 2) writeBlob(writer, text);
  else writeLine(writer, ",", text);
}

function writeItems(writer: Writer, type: string, items: readonly RespInput[], protocol: Protocol): void {
  writer.header(code(protocol === 2 ? "*" : type), items.length);
  for (const item of items) writeResp(writer, item, protocol);
}

function writeEntries(writer: Writer, type: string, entries: readonly RespEntry[], protocol: Protocol): void {
  if (protocol === 2) writer.header(code("*"), entries.length * 2);
  else writer.header(code(type), entries.length);
  for (const [key, value] of entries) {
    writeResp(writer, key, protocol);
    writeResp(writer, value, protocol);
  }
}

function writeExact(writer: Writer, node: RespValue, protocol: Protocol): void {
  const old = protocol === 2;
  if (node?.attributes !== undefined && !old) writeEntries(writer, "|", node.attributes, protocol);
  switch (node?.type) {
    case "simple":
      writeLine(writer, "+", node.value);
      break;
    case "error":
      writeLine(writer, "-", node.value);
      break;
    case "integer":
      writeInteger(writer, node.value);
      break;
    case "bulk":
      writeBlob(writer, node.value);
      break;
    case "array":
      writeItems(writer, "*", node.value, protocol);
      break;
    case "set":
      writeItems(writer, "~", node.value, protocol);
      break;
    case "push":
      writeItems(writer, ">", node.value, protocol);
      break;
    case "map":
      writeEntries(writer, "%", node.value, protocol);
      break;
    case "null":
      writer.text(old ? "$-1\r\n" : "_\r\n");
      break;
    case "null-bulk":
      writer.text(protocol === 3 ? "_\r\n" : "$-1\r\n");
      break;
    case "null-array":
      writer.text(protocol === 3 ? "_\r\n" : "*-1\r\n");
      break;
    case "double":
      writeDouble(writer, node.value, protocol);
      break;
    case "boolean":
      if (old) writeInteger(writer, node.value ? 1 : 0);
      else writer.text(node.value ? "#t\r\n" : "#f\r\n");
      break;
    case "big-number":
      if (old) writeBlob(writer, String(node.value));
      else writeLine(writer, "(", String(node.value));
      break;
    case "blob-error":
      if (old) writeLine(writer, "-", node.value);
      else writeBlob(writer, node.value, code("!"));
      break;
    case "verbatim":
      if (!/^[ -~]{3}$/.test(node.format)) throw new TypeError("A verbatim string's format has three characters.");
      if (old) writeBlob(writer, node.value);
      else writeBlob(writer, `${node.format}:${node.value}`, code("="));
      break;
    default:
      throw new TypeError(`A value of type ${typeof node} cannot be written as RESP. For a map, use a Map.`);
  }
}

/** Writes a value as RESP. With `protocol`, types that the version lacks are written as Redis would write them. */
export function serialize(value: RespInput, options?: { protocol?: 2 | 3 }): Buffer;
/** A plain object that is no `RespValue` is a map, and an `Error` is an error line. Both may stand inside other values. */
export function serialize(value: object, options?: { protocol?: 2 | 3 }): Buffer;
export function serialize(value: unknown, options: { protocol?: 2 | 3 } = {}): Buffer {
  const writer = new Writer();
  writeResp(writer, toRespInput(value), options.protocol);
  return writer.take();
}
