// JSON documents, after RedisJSON.

import { OK, type RawArguments, type RespInput } from "respack";
import { lengthOf } from "../../storage/sequences.js";
import {
  COMMA,
  childrenOf,
  compact,
  locate,
  OPEN_ARRAY,
  OPEN_OBJECT,
  type Path,
  type Place,
  pathIn,
  type Step,
} from "../data/json-text.js";
import type { Keyspace } from "../data/keyspace.js";
import type { Entry } from "../data/rows.js";
import { fail, fitsInt64, LONGEST_VALUE, reading, writing } from "./kinds.js";

const TYPE = "ReJSON-RL";
const ROOT = pathIn(".");
const BYTES_PER_STEP = 64;
const INTEGER = /^-?\d+$/;
const TYPE_NAMES: Record<string, string> = {
  "{": "object",
  "[": "array",
  '"': "string",
  t: "boolean",
  f: "boolean",
  n: "null",
};

const optionalPath = (args: RawArguments): Path => (args.remaining > 0 ? pathIn(args.text()) : ROOT);
const existing = (keys: Keyspace, name: Buffer): Entry =>
  keys.find(name, TYPE) ?? fail("could not perform this operation on a key that doesn't exist");
const missing = ({ text }: Path, what = "value"): never =>
  fail(`there is no ${what} at the path ${JSON.stringify(text.slice(0, 100))}`);
const placeIn = (keys: Keyspace, { value }: Entry, steps: Step[]): Place | undefined =>
  locate(value, steps, (bytes) => keys.storage.spend(bytes / BYTES_PER_STEP));
const textAt = ({ value }: Entry, { start, end }: Place): Buffer => value.subarray(start, end);

function typeOf(text: Buffer): string {
  return TYPE_NAMES[text.toString("latin1", 0, 1)] ?? (INTEGER.test(text.toString()) ? "integer" : "number");
}

function splice(keys: Keyspace, document: Entry, start: number, end: number, pieces: Buffer[]): void {
  const value = Buffer.concat([document.value.subarray(0, start), ...pieces, document.value.subarray(end)]);
  if (value.length > LONGEST_VALUE) fail(`a document may be at most ${LONGEST_VALUE} bytes long`);
  keys.save({ ...document, value });
}

/** Adds children at the end of an array or an object. */
function append(keys: Keyspace, document: Entry, { start, end }: Place, children: Buffer[]): void {
  const comma = Buffer.of(COMMA);
  const pieces = children.flatMap((child) => [comma, child]);
  splice(keys, document, end - 1, end - 1, end - start === 2 ? pieces.slice(1) : pieces);
}

/** Integers are added exactly while the sum has 64 bits. */
function sumOf(a: string, b: string): string {
  const exact = [a, b].every((text) => text.length <= 20 && INTEGER.test(text)) ? BigInt(a) + BigInt(b) : undefined;
  if (exact !== undefined && fitsInt64(exact)) return String(exact);
  const sum = Number(a) + Number(b);
  if (!Number.isFinite(sum)) fail("the result is not a finite number");
  return INTEGER.test(String(sum)) ? `${sum}.0` : String(sum);
}

function numberReply(text: string): RespInput {
  return INTEGER.test(text) ? BigInt(text) : { type: "double", value: Number(text) };
}

function* piecesOf(keys: Keyspace, document: Entry, paths: Path[]): Generator<Buffer | string> {
  const asLists = paths.some(({ givesList }) => givesList);
  for (const [i, path] of paths.entries()) {
    const place = placeIn(keys, document, path.steps);
    if (paths.length > 1) yield `${i === 0 ? "{" : ","}${JSON.stringify(path.text)}:`;
    if (asLists) yield* ["[", place ? textAt(document, place) : "", "]"];
    else yield textAt(document, place ?? missing(path));
  }
  if (paths.length > 1) yield "}";
}

export const json = {
  set: writing("key path json [NX|XX]", (args, keys) => {
    const [name, path] = [args.bytes(), pathIn(args.text())];
    const [value, when] = [compact(args.bytes(), path.steps.length), args.option("NX", "XX")];
    args.end();
    const document = keys.find(name, TYPE);
    const place = document && placeIn(keys, document, path.steps);
    if (document === undefined && path.steps.length > 0) fail("new objects must be created at the root");
    if (when === (place === undefined ? "XX" : "NX")) return null;
    if (document === undefined) splice(keys, keys.fresh(name, TYPE), 0, 0, [value]);
    else if (place !== undefined) splice(keys, document, place.start, place.end, [value]);
    else {
      const [parent, key] = [placeIn(keys, document, path.steps.slice(0, -1)), path.steps.at(-1)];
      if (parent === undefined) return null;
      if (typeof key === "number")
        return document.value[parent.start] === OPEN_ARRAY ? fail("array index out of range") : null;
      if (document.value[parent.start] !== OPEN_OBJECT) return null;
      append(keys, document, parent, [Buffer.concat([Buffer.from(`${JSON.stringify(key)}:`), value])]);
    }
    return OK;
  }),
  get: reading("key [path...]", (args, keys) => {
    const name = args.bytes();
    const paths = new Map<string, Path>();
    while (args.remaining > 0) {
      const option = args.option("NOESCAPE", "INDENT", "NEWLINE", "SPACE");
      if (option !== undefined && option !== "NOESCAPE")
        fail(`${option} is not supported: documents come back compact`);
      const path = option === undefined ? pathIn(args.text()) : undefined;
      if (path !== undefined) paths.set(path.text, path);
    }
    const document = keys.find(name, TYPE);
    return document
      ? args.collect(piecesOf(keys, document, paths.size > 0 ? [...paths.values()] : [ROOT]), "bulk")
      : null;
  }),
  del: writing("key [path]", (args, keys) => {
    const [document, { steps }] = [keys.find(args.bytes(), TYPE), optionalPath(args)];
    const place = document && placeIn(keys, document, steps);
    if (document === undefined || place === undefined) return 0;
    const { from, end } = place;
    if (steps.length === 0) keys.delete(document);
    else if (document.value[end] === COMMA) splice(keys, document, from, end + 1, []);
    else splice(keys, document, document.value[from - 1] === COMMA ? from - 1 : from, end, []);
    return 1;
  }),
  type: reading("key [path]", (args, keys) => {
    const [document, path] = [keys.find(args.bytes(), TYPE), optionalPath(args)];
    const place = document && placeIn(keys, document, path.steps);
    const found = document && place ? [typeOf(textAt(document, place))] : [];
    const reply = document && path.givesList ? found : (found[0] ?? null);
    return args.protocol === 3 ? [reply] : reply;
  }),
  numincrby: writing("key path by", (args, keys) => {
    const [name, path, by] = [args.bytes(), pathIn(args.text()), compact(args.bytes(), 0)];
    const isNumber = (text: Buffer): boolean => ["integer", "number"].includes(typeOf(text));
    if (!isNumber(by)) fail("the increment is not a number");
    const document = existing(keys, name);
    const place = placeIn(keys, document, path.steps);
    const old = place && textAt(document, place);
    if (place === undefined || old === undefined || !isNumber(old)) {
      const found = !path.givesList ? missing(path, "number") : place ? [null] : [];
      return args.protocol === 3 ? found : JSON.stringify(found);
    }
    const sum = sumOf(old.toString(), by.toString());
    splice(keys, document, place.start, place.end, [Buffer.from(sum)]);
    return args.protocol === 3 ? [numberReply(sum)] : path.givesList ? `[${sum}]` : sum;
  }),
  arrappend: writing("key path json [json...]", (args, keys) => {
    const [name, path] = [args.bytes(), pathIn(args.text())];
    const values = args.rest().map((value) => compact(value, path.steps.length + 1));
    const document = existing(keys, name);
    const place = placeIn(keys, document, path.steps);
    if (place === undefined || document.value[place.start] !== OPEN_ARRAY)
      return !path.givesList ? missing(path, "array") : place ? [null] : [];
    const length = lengthOf(childrenOf(document.value, place)) + values.length;
    append(keys, document, place, values);
    return path.givesList ? [length] : length;
  }),
};
