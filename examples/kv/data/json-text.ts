// JSON documents as compact text, and paths into them. A document is never parsed into objects: a change splices its
// text. So numbers keep all their digits, keys keep their order, and a large document takes no more memory than its size.

import { isUtf8 } from "node:buffer";
import { printParseErrorCode, visit } from "jsonc-parser";
import { lengthOf } from "../../storage/sequences.js";
import { fail } from "../commands/kinds.js";

const DEEPEST = 128;

/** A key of an object, or an index of an array, which counts from the end if it is negative. */
export type Step = string | number;

export interface Path {
  text: string;
  steps: Step[];
  /** A path that starts with `$` is answered with a list of what it found. Any other is answered with the one value. */
  givesList: boolean;
}

/** Where a value stands in a document. `from` is before its key, if it has one. */
export interface Place {
  from: number;
  start: number;
  end: number;
}

export const [QUOTE, COMMA, OPEN_ARRAY, OPEN_OBJECT] = Buffer.from('",[{');
const [BACKSLASH, CLOSE_ARRAY, CLOSE_OBJECT, SPACE] = Buffer.from("\\]} ");
const LONGEST_PATH = 16 << 10;
const STEP = /\.([^.[\]*?@()\s]+)|\[(-?\d{1,15})\]|\[("(?:[^"\\]|\\.)*")\]|\['([^'\\]*)'\]/y;

export function pathIn(text: string): Path {
  const bad = (): never =>
    fail(`bad path ${JSON.stringify(text.slice(0, 100))}: only keys and indexes are supported, as in $.a["b c"][0]`);
  if (text.length > LONGEST_PATH) bad();
  const givesList = /^\$($|[.[])/.test(text);
  const rest = givesList ? text.slice(1) : text === "." ? "" : /^[.[]/.test(text) ? text : `.${text}`;
  const steps: Step[] = [];
  for (STEP.lastIndex = 0; STEP.lastIndex < rest.length; ) {
    const [, bare, index, quoted, single] = STEP.exec(rest) ?? bad();
    try {
      steps.push(index !== undefined ? Number(index) : (bare ?? single ?? JSON.parse(quoted)));
    } catch {
      bad();
    }
  }
  return { text, steps, givesList };
}

/** Checks a value that is to stand `depth` levels down in a document, and takes the spaces out of it. */
export function compact(given: Buffer, depth: number): Buffer {
  if (!isUtf8(given)) fail("the JSON is not valid UTF-8");
  const open: (Set<string> | undefined)[] = [];
  const enter = (): undefined => {
    if (depth + open.push(undefined) > DEEPEST) fail(`a document may nest at most ${DEEPEST} deep`);
  };
  const leave = (): void => void open.pop();
  visit(
    given.toString(),
    {
      onObjectBegin: enter,
      onArrayBegin: enter,
      onObjectEnd: leave,
      onArrayEnd: leave,
      onObjectProperty(key) {
        const seen = open.at(-1) ?? new Set();
        if (seen.has(key)) fail(`the JSON has the key ${JSON.stringify(key.slice(0, 100))} twice in one object`);
        open[open.length - 1] = seen.add(key);
      },
      onError: (code, offset) => fail(`bad JSON at character ${offset}: ${printParseErrorCode(code)}`),
    },
    { disallowComments: true },
  );
  const result = Buffer.allocUnsafe(given.length);
  let size = 0;
  for (let at = 0; at < given.length; ) {
    const end = given[at] === QUOTE ? endOfString(given, at) : at + 1;
    if (given[at] <= SPACE) at++;
    while (at < end) result[size++] = given[at++];
  }
  return result.subarray(0, size);
}

function endOfString(document: Buffer, start: number): number {
  let at = start + 1;
  while (document[at] !== QUOTE) at += document[at] === BACKSLASH ? 2 : 1;
  return at + 1;
}

function endOfValue(document: Buffer, start: number): number {
  for (let at = start, depth = 0; ; ) {
    const byte = document[at];
    const closes = byte === CLOSE_ARRAY || byte === CLOSE_OBJECT;
    if (depth === 0 && (closes || byte === COMMA)) return at;
    if (byte === OPEN_ARRAY || byte === OPEN_OBJECT) depth++;
    else if (closes) depth--;
    at = byte === QUOTE ? endOfString(document, at) : at + 1;
  }
}

/** The values in an array or an object. */
export function* childrenOf(document: Buffer, parent: Place): Generator<Place> {
  for (let from = parent.start + 1; from < parent.end - 1; ) {
    const start = document[parent.start] === OPEN_OBJECT ? endOfString(document, from) + 1 : from;
    const end = endOfValue(document, start);
    yield { from, start, end };
    from = end + 1;
  }
}

function childAt(document: Buffer, parent: Place, step: Step): Place | undefined {
  if (document[parent.start] !== (typeof step === "string" ? OPEN_OBJECT : OPEN_ARRAY)) return undefined;
  let index = typeof step === "string" ? -1 : step < 0 ? step + lengthOf(childrenOf(document, parent)) : step;
  for (const child of childrenOf(document, parent)) {
    if (
      typeof step === "number"
        ? index-- === 0
        : JSON.parse(document.toString("utf8", child.from, child.start - 1)) === step
    )
      return child;
  }
  return undefined;
}

/** `spend` is told how many bytes each step may have to pass. */
export function locate(document: Buffer, steps: Step[], spend: (bytes: number) => void): Place | undefined {
  let place: Place | undefined = { from: 0, start: 0, end: document.length };
  for (const step of steps) {
    spend(place.end - place.start);
    place = childAt(document, place, step);
    if (place === undefined) break;
  }
  return place;
}
