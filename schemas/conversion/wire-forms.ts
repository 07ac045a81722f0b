// The forms in which a wire carries the values that it has no type for, one level at a time.

import { ownCopy } from "../../protocol/bytes/slabs.js";
import { choicesOf, isLeaf, type Leaf, type Literal, type Outline } from "../outline.js";

export type Wire = "msgpack" | "json";

/** Stands for a value that an outline cannot take in any form. */
export const NO_FIT: unique symbol = Symbol("no fit");

const ISO_DATE = /^(\d{4}-\d\d-\d\d|[+-]\d{6}-\d\d-\d\d)(T\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d))?$/;

export function dateOf(text: string): Date | undefined {
  const day = ISO_DATE.exec(text)?.[1];
  // Date.parse takes 30 February for 2 March.
  return day && new Date(day).toJSON()?.startsWith(day) && !Number.isNaN(Date.parse(text)) ? new Date(text) : undefined;
}

export function bytesOf(text: string): Uint8Array | undefined {
  const bytes = Buffer.from(text, "base64");
  return bytes.toString("base64") === text ? ownCopy(bytes, 0, bytes.length) : undefined;
}

function bigintOf(value: unknown, wire: Wire): bigint | undefined {
  if (Number.isSafeInteger(value)) return BigInt(value as number);
  return wire === "json" && typeof value === "string" && /^-?\d{1,20}$/.test(value) ? BigInt(value) : undefined;
}

function numberOfJson(value: unknown): number | undefined {
  if (value === "NaN" || value === "Infinity" || value === "-Infinity") return Number(value);
  // JSON.stringify writes a float such as 1e20 without an exponent, and so it is read as a bigint.
  const isFloat =
    typeof value === "bigint" && (String(Number(value)) === String(value) || BigInt(Number(value)) === value);
  return isFloat ? Number(value) : undefined;
}

/** Gives the value as the leaf takes it, which may be as it is, or `NO_FIT`. The leaf's checks are not asked. */
export function leafFormOf(outline: Leaf | Literal, value: unknown, wire: Wire): unknown {
  const text = wire === "json" && typeof value === "string" ? value : undefined;
  switch (outline.kind) {
    case "any":
    case "opaque":
    case "coerced":
      return value;
    case "null":
      return value === null ? null : NO_FIT;
    case "undefined":
      return value === null || value === undefined ? undefined : NO_FIT;
    case "string":
    case "boolean":
      return typeof value === outline.kind ? value : NO_FIT;
    case "number":
      return typeof value === "number" ? value : ((wire === "json" ? numberOfJson(value) : undefined) ?? NO_FIT);
    case "bigint":
      return typeof value === "bigint" ? value : (bigintOf(value, wire) ?? NO_FIT);
    case "date":
      return value instanceof Date ? value : ((text === undefined ? undefined : dateOf(text)) ?? NO_FIT);
    case "bytes":
      return value instanceof Uint8Array ? value : ((text === undefined ? undefined : bytesOf(text)) ?? NO_FIT);
    case "literal": {
      if (outline.values.includes(value)) return value;
      const big = bigintOf(value, wire);
      return big !== undefined && outline.values.includes(big) ? big : NO_FIT;
    }
    default:
      return NO_FIT;
  }
}

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && Object.getPrototypeOf(value) === Object.prototype;

/** JSON writes every key as a string. This gives the number, boolean or null that a key may stand for. */
function keyOfJson(key: string, outline: Outline): unknown {
  const takes = (value: unknown): boolean =>
    choicesOf(outline).some((choice) => isLeaf(choice) && leafFormOf(choice, value, "json") !== NO_FIT);
  if (takes(key)) return key;
  const value = key === "true" ? true : key === "false" ? false : key === "null" ? null : Number(key);
  return String(value) === key && takes(value) ? value : key;
}

/** The entries of a value that may stand for a Map: a Map, an object, or in JSON a list of pairs. */
export function entriesOf(value: unknown, keys: Outline, wire: Wire): Iterable<[unknown, unknown]> | undefined {
  if (value instanceof Map) return value;
  if (isRecord(value)) {
    const entries = Object.entries(value);
    return wire === "json" ? entries.map(([key, item]) => [keyOfJson(key, keys), item]) : entries;
  }
  const isPairs =
    wire === "json" && Array.isArray(value) && value.every((pair) => Array.isArray(pair) && pair.length === 2);
  return isPairs ? value : undefined;
}
