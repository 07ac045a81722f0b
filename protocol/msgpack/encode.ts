// Values to msgpack, always in the shortest form.

import { writeUtf8 } from "../bytes/utf8.js";
import { Writer } from "../bytes/writer.js";
import { MsgpackError } from "../errors.js";
import { isBytes, isDate, isMap, isSet } from "../kinds.js";
import { Ext } from "./ext.js";

/** Deeper than any decoder may be set to read, and shallow enough for the stack. A cycle ends here. */
export const MAX_DEPTH = 1000;

/** Writes one value that stands `depth` containers deep. */
export type WriteValue = (writer: Writer, value: unknown, depth?: number) => void;

export function writeAny(writer: Writer, value: unknown, depth = 0): void {
  if (typeof value === "string") writeString(writer, value);
  else if (typeof value === "number") writeNumber(writer, value);
  else if (value === null || value === undefined) writeByte(writer, 0xc0);
  else if (typeof value === "boolean") writeByte(writer, value ? 0xc3 : 0xc2);
  else if (typeof value === "object") writeContainer(writer, value, depth);
  else if (typeof value === "bigint") writeBigint(writer, value);
  else throw new MsgpackError(`a ${typeof value} cannot be written as msgpack`);
}

function writeByte(writer: Writer, byte: number): void {
  writer.reserve(1);
  writer.bytes[writer.at++] = byte;
}

/** Writes a type byte and a big-endian integer of `size` bytes: 1, 2 or 4. */
function writeSized(writer: Writer, type: number, size: number, n: number): void {
  writer.reserve(5);
  const at = writer.at;
  writer.bytes[at] = type;
  if (size === 1) writer.bytes[at + 1] = n;
  else if (size === 2) writer.view.setUint16(at + 1, n);
  else writer.view.setUint32(at + 1, n);
  writer.at = at + 1 + size;
}

/** Writes `n` in the shortest of three forms, whose type bytes count up from `type8`. */
function writeUnsigned(writer: Writer, type8: number, n: number): void {
  if (n < 0x100) writeSized(writer, type8, 1, n);
  else if (n < 0x10000) writeSized(writer, type8 + 1, 2, n);
  else writeSized(writer, type8 + 2, 4, n);
}

export function writeNumber(writer: Writer, n: number): void {
  if (!Number.isSafeInteger(n) || Object.is(n, -0)) {
    writer.reserve(9);
    writer.bytes[writer.at] = 0xcb;
    writer.view.setFloat64(writer.at + 1, n);
    writer.at += 9;
  } else if (n >= -32 && n < 0x80) writeByte(writer, n & 0xff);
  else if (n >= 2 ** 32 || n < -(2 ** 31)) {
    writeSized(writer, n < 0 ? 0xd3 : 0xcf, 4, Math.floor(n / 2 ** 32));
    writeInt32(writer, n >>> 0);
  } else if (n > 0) writeUnsigned(writer, 0xcc, n);
  else if (n >= -0x80) writeSized(writer, 0xd0, 1, n);
  else if (n >= -0x8000) writeSized(writer, 0xd1, 2, n);
  else writeSized(writer, 0xd2, 4, n);
}

function writeInt32(writer: Writer, n: number): void {
  writer.reserve(4);
  writer.view.setUint32(writer.at, n);
  writer.at += 4;
}

function writeBigint(writer: Writer, n: bigint): void {
  if (n >= 2n ** 64n || n < -(2n ** 63n))
    throw new MsgpackError("an integer past 64 bits cannot be written as msgpack");
  if (Number.isSafeInteger(Number(n))) {
    writeNumber(writer, Number(n));
  } else {
    writeSized(writer, n < 0 ? 0xd3 : 0xcf, 4, Number(n >> 32n));
    writeInt32(writer, Number(n & 0xffffffffn));
  }
}

const stringHeaderSize = (length: number): number => (length < 32 ? 1 : length < 0x100 ? 2 : length < 0x10000 ? 3 : 5);

/**
 * Up to this length a loop writes ASCII quicker than a call into Node does. Leaving gaps for a value's strings, and fetching them
 * all with one call, was slower than this on Node 20 and 24, once it coped with text that is not ASCII.
 */
const LOOP_LENGTH = 40;

export function writeString(writer: Writer, text: string): void {
  const length = text.length;
  if (length <= LOOP_LENGTH) {
    writer.reserve(LOOP_LENGTH + 2);
    const { bytes, view, at } = writer;
    const body = length < 32 ? at + 1 : at + 2;
    let seen = 0;
    let i = 0;
    // Four characters for each store take a quarter less time than one.
    for (; i + 4 <= length && seen < 0x80; i += 4) {
      const a = text.charCodeAt(i);
      const b = text.charCodeAt(i + 1);
      const c = text.charCodeAt(i + 2);
      const d = text.charCodeAt(i + 3);
      seen |= a | b | c | d;
      view.setInt32(body + i, a | (b << 8) | (c << 16) | (d << 24), true);
    }
    for (; i < length && seen < 0x80; i++) {
      const code = text.charCodeAt(i);
      seen |= code;
      bytes[body + i] = code;
    }
    if (seen < 0x80) {
      if (length < 32) bytes[at] = 0xa0 | length;
      else view.setUint16(at, 0xd900 | length);
      writer.at = body + length;
      return;
    }
  }
  writeAnyString(writer, text);
}

// The header is sized for ASCII first, which saves a pass to count the bytes.
function writeAnyString(writer: Writer, text: string): void {
  if (text.length > 0xffff) writer.expect(text.length);
  writer.reserve(5 + text.length * 3);
  const start = writer.at;
  const guess = stringHeaderSize(text.length);
  const end = writeUtf8(text, writer.bytes, writer.view, start + guess);
  const length = end - start - guess;
  if (length < 32) {
    writer.bytes[start] = 0xa0 | length;
    writer.at = end;
    return;
  }
  const size = stringHeaderSize(length);
  if (size !== guess) writer.bytes.copyWithin(start + size, start + guess, end);
  writeUnsigned(writer, 0xd9, length);
  writer.at += length;
}

export function writeArrayHeader(writer: Writer, count: number): void {
  if (count < 16) writeByte(writer, 0x90 | count);
  else writeSized(writer, count < 0x10000 ? 0xdc : 0xdd, count < 0x10000 ? 2 : 4, count);
}

export function writeMapHeader(writer: Writer, count: number): void {
  if (count < 16) writeByte(writer, 0x80 | count);
  else writeSized(writer, count < 0x10000 ? 0xde : 0xdf, count < 0x10000 ? 2 : 4, count);
}

function writeContainer(writer: Writer, value: object, depth: number): void {
  if (depth >= MAX_DEPTH)
    throw new MsgpackError(`a value that holds itself, or nests ${MAX_DEPTH} deep, cannot be written`);
  if (Array.isArray(value)) {
    const count = value.length;
    writeArrayHeader(writer, count);
    for (let i = 0; i < count; i++) writeAny(writer, value[i], depth + 1);
  } else if (value.constructor === Object && typeof (value as { toJSON?: unknown }).toJSON !== "function") {
    writeFields(writer, value, depth);
  } else if (isBytes(value)) {
    writer.expect(value.length);
    writeUnsigned(writer, 0xc4, value.length);
    writer.appendOrBorrow(value);
  } else if (isDate(value)) {
    writeDate(writer, value);
  } else if (isSet(value)) {
    writeContainer(writer, [...value], depth);
  } else if (isMap(value)) {
    writeEntries(writer, [...value.keys()], [...value.values()], depth);
  } else if (value instanceof Ext) {
    writeExtHeader(writer, value.type, value.data.length);
    writer.append(value.data);
  } else if ("toJSON" in value && typeof value.toJSON === "function") {
    writeAny(writer, value.toJSON(), depth + 1);
  } else {
    // A promise, an error or a typed array has no fields to speak of, and would silently arrive as something else.
    const kind = Object.prototype.toString.call(value).slice(8, -1);
    if (kind !== "Object") throw new MsgpackError(`a value of type ${kind} cannot be written as msgpack`);
    writeFields(writer, value, depth);
  }
}

function writeFields(writer: Writer, object: object, depth: number): void {
  const keys = Object.keys(object);
  const values = new Array<unknown>(keys.length);
  for (let i = 0; i < keys.length; i++) {
    const value = (object as Record<string, unknown>)[keys[i]];
    values[i] = typeof value === "function" && writer.skipsMethods ? undefined : value;
  }
  writeEntries(writer, keys, values, depth);
}

function writeEntries(writer: Writer, keys: unknown[], values: unknown[], depth: number): void {
  let count = 0;
  for (let i = 0; i < values.length; i++) if (values[i] !== undefined) count++;
  writeMapHeader(writer, count);
  for (let i = 0; i < values.length; i++) {
    if (values[i] === undefined) continue;
    writeAny(writer, keys[i], depth + 1);
    writeAny(writer, values[i], depth + 1);
  }
}

function writeExtHeader(writer: Writer, type: number, length: number): void {
  const fixed = [1, 2, 4, 8, 16].indexOf(length);
  if (fixed >= 0) writeByte(writer, 0xd4 + fixed);
  else writeUnsigned(writer, 0xc7, length);
  writeByte(writer, type & 0xff);
}

export function writeDate(writer: Writer, date: Date): void {
  const ms = date.getTime();
  if (Number.isNaN(ms)) throw new MsgpackError("an invalid Date cannot be written as msgpack");
  const seconds = Math.floor(ms / 1000);
  const nanos = (ms - seconds * 1000) * 1e6;
  const high = Math.floor(seconds / 2 ** 32);
  writer.reserve(15);
  const { view } = writer;
  let { at } = writer;
  if (high === 0 && nanos === 0) {
    view.setUint16(at, 0xd6ff);
    at += 2;
  } else if (high >= 0 && high < 4) {
    view.setUint16(at, 0xd7ff);
    view.setUint32(at + 2, nanos * 4 + high);
    at += 6;
  } else {
    view.setUint32(at, 0xc70cff00);
    view.setUint32(at + 3, nanos);
    view.setInt32(at + 7, high);
    at += 11;
  }
  view.setUint32(at, seconds >>> 0);
  writer.at = at + 4;
}

/** Writes a value as msgpack. Throws a `MsgpackError` for a function, a cycle or an integer past 64 bits. */
export function encode(value: unknown): Buffer {
  const writer = new Writer();
  writer.skipsMethods = false;
  writeAny(writer, value);
  return writer.take();
}
