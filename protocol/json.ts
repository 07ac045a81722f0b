// JSON for people. It carries what msgpack carries: bytes as base64, dates as ISO 8601, and integers without rounding.

import { randomUUID } from "node:crypto";
import { asBuffer } from "./bytes/slabs.js";
import { Writer } from "./bytes/writer.js";
import { LimitError, MsgpackError } from "./errors.js";
import { decode } from "./msgpack/decode.js";
import { MAX_DEPTH, writeAny } from "./msgpack/encode.js";
import { Ext } from "./msgpack/ext.js";

const fits64Bits = (digits: string): boolean =>
  digits.length <= 20 && BigInt(digits) >= -(2n ** 63n) && BigInt(digits) < 2n ** 64n;

/** What is left of a request's limits. `parseJson` lowers `budget` by the values that it reads. */
export interface JsonAllowance {
  budget: number;
}

/** Like `JSON.parse`, but an integer that a number cannot hold becomes a bigint. Throws a `SyntaxError`, a `LimitError` or a `MsgpackError`. */
export function parseJson(
  text: string,
  maxDepth = MAX_DEPTH,
  allowance: JsonAllowance = { budget: Infinity },
): unknown {
  if (!/^\s*[[{\d-]/.test(text)) return JSON.parse(text);
  const wide = survey(text, maxDepth, allowance);
  if (wide.length === 0) return JSON.parse(text);
  JSON.parse(text); // The marks below would turn a number in a key's place into valid JSON.
  const mark = randomUUID();
  let marked = "";
  let at = 0;
  for (const [start, end] of wide) {
    if (!fits64Bits(text.slice(start, end))) throw new MsgpackError("an integer does not fit in 64 bits");
    marked += `${text.slice(at, start)}"${mark}${text.slice(start, end)}"`;
    at = end;
  }
  return JSON.parse(marked + text.slice(at), (_, value: unknown) =>
    typeof value === "string" && value.startsWith(mark) ? BigInt(value.slice(mark.length)) : value,
  );
}

/** Checks the limits before anything is built, and finds the integers that need a bigint. */
function survey(text: string, maxDepth: number, allowance: JsonAllowance): [number, number][] {
  const wide: [number, number][] = [];
  let depth = 0;
  let values = 0;
  for (let i = 0; i < text.length; i++) {
    const c = text[i];
    if (c === '"') {
      for (i++; i < text.length && text[i] !== '"'; i++) if (text[i] === "\\") i++;
    } else if (c === "[" || c === "{") {
      if (++depth > maxDepth) throw new LimitError("depth", "the value is nested too deeply");
      if (text[i + 1] !== "]" && text[i + 1] !== "}") values++;
    } else if (c === "]" || c === "}") {
      depth--;
    } else if (c === "," || c === ":") {
      if (depth > 0) values++;
    } else if (c === "-" || (c >= "0" && c <= "9")) {
      const start = i;
      while (i + 1 < text.length && "0123456789.eE+-".includes(text[i + 1])) i++;
      const token = i - start < 15 ? "" : text.slice(start, i + 1);
      if (/^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token))) wide.push([start, i + 1]);
    }
  }
  allowance.budget -= values;
  if (allowance.budget < 0) throw new LimitError("values", "there are too many values");
  return wide;
}

/** Writes a value as JSON. It passes through msgpack first, so that both wires accept and refuse the same values. */
export function stringifyJson(value: unknown, most: number = Number.POSITIVE_INFINITY): string {
  const writer = new Writer();
  // Throws a LimitError for a value that is certain to pass `most`: msgpack is at most three times as long as JSON.
  writer.bounded(writeAny, value, most * 3);
  const bytes = writer.take();
  return write(decode(bytes, { maxDepth: MAX_DEPTH, maxValues: bytes.length }));
}

function write(value: unknown): string {
  if (typeof value === "bigint") return String(value);
  if (typeof value === "number" && !Number.isFinite(value)) return `"${value}"`;
  // Without an exponent, a float this large would be read back as an exact integer, which it is not.
  if (typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER) return value.toExponential();
  if (Object.is(value, -0)) return "-0";
  if (typeof value !== "object" || value === null || value instanceof Date) return JSON.stringify(value);
  if (Array.isArray(value)) return `[${value.map(write).join(",")}]`;
  if (value instanceof Uint8Array) return `"${asBuffer(value).toString("base64")}"`;
  if (value instanceof Ext) return `{"ext":${value.type},"data":${write(value.data)}}`;
  // Keys that are containers would be quoted once for each level, which doubles their size every time.
  if (value instanceof Map && [...value.keys()].some((key) => typeof key === "object" && key !== null)) {
    return write([...value]);
  }
  const entries: [unknown, unknown][] = value instanceof Map ? [...value] : Object.entries(value);
  return `{${entries.map(([key, item]) => `${JSON.stringify(String(key))}:${write(item)}`).join(",")}}`;
}

/** Splits JSON values at any of the `separators` that stands between them. */
export function splitJson(text: string, separators: string): string[] {
  const values: string[] = [];
  let start = 0;
  let depth = 0;
  for (let i = 0; i < text.length; i++) {
    const c = text[i];
    if (c === '"') {
      for (i++; i < text.length && text[i] !== '"'; i++) if (text[i] === "\\") i++;
    } else if (c === "[" || c === "{") depth++;
    else if (c === "]" || c === "}") depth--;
    else if (depth === 0 && separators.includes(c)) {
      values.push(text.slice(start, i));
      start = i + 1;
    }
  }
  return [...values, text.slice(start)];
}
