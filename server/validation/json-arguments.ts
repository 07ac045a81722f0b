// Arguments typed by people. Text is ambiguous, so the schema is asked which reading it accepts.

import { ownCopy } from "../../protocol/bytes/slabs.js";
import { readUtf8 } from "../../protocol/bytes/utf8.js";
import { MsgpackError } from "../../protocol/errors.js";
import { type JsonAllowance, parseJson } from "../../protocol/json.js";
import type { JsonSchema } from "../../protocol/msgpack/shape.js";
import type { Request } from "../../protocol/resp/request.js";
import { andThen } from "../runtime/maybe-async.js";
import { type Issue, pathOf, type Validate, type Verdict } from "./schema.js";

/** Whether a call is in JSON. Unless it is strict, a word may also stand for itself. */
export type JsonMode = boolean | "strict";

export interface Word {
  /** Undefined if it must be read as JSON. */
  text: string | undefined;
  /** The text as JSON, or else the text itself. */
  value: unknown;
}

const ISO_DATE = /^(\d{4}-\d\d-\d\d)(T\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:\d\d))?$/;
// A validator that stops at its first issue needs a round for each value that it is shown anew.
const MOST_ROUNDS = 8;

/** Without a parameter to guess by, the text must be JSON, or empty for an argument that is left out. */
export function readWord(
  request: Request,
  part: number,
  parameter: { jsonSchema: JsonSchema | undefined } | undefined,
  maxDepth: number,
  allowance: JsonAllowance,
): Word | undefined {
  const text = readUtf8(request.bytes, request.start(part), request.end(part));
  if (text === undefined) throw new MsgpackError("the text is not valid UTF-8");
  if (parameter === undefined && text === "") return undefined;
  if (parameter?.jsonSchema?.type === "string" && !/^\s*("|null\s*$)/.test(text)) return { text, value: text };
  try {
    return { text: parameter && text, value: parseJson(text, maxDepth, allowance) };
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    if (parameter === undefined) throw new MsgpackError("the text is not JSON");
    return { text, value: text };
  }
}

/** Validates the word as JSON, then as a bare string. If neither passes, the verdict is that on the first reading. */
export function validateWord(word: Word, validate: Validate): Verdict | Promise<Verdict> {
  return andThen(validateReviving(word.value, validate, MOST_ROUNDS), (verdict) => {
    if (verdict.issues === undefined || word.text === undefined || typeof word.value === "string") return verdict;
    return andThen(validate(word.value === null ? undefined : word.text), (other) => {
      if (other.issues === undefined) return other;
      return word.value === null ? andThen(validate(word.text), (last) => (last.issues ? verdict : last)) : verdict;
    });
  });
}

/** Where the schema refuses a string, tries the date or the bytes that the string could stand for. */
function validateReviving(value: unknown, validate: Validate, rounds: number): Verdict | Promise<Verdict> {
  return andThen(validate(value), (verdict) => {
    if (verdict.issues === undefined || rounds === 0) return verdict;
    const root = { value };
    const revived = verdict.issues.filter((issue) => reviveAt(root, issue));
    if (revived.length === 0) return verdict;
    return andThen(validateReviving(root.value, validate, rounds - 1), (again) => {
      if (again.issues === undefined) return again;
      // A complaint about a value that was changed for nothing would speak of something that the caller never sent.
      const changed = new Set(revived.map((issue) => JSON.stringify(pathOf(issue))));
      const first = JSON.stringify(pathOf(again.issues[0]));
      return changed.has(first)
        ? { issues: revived.filter((issue) => JSON.stringify(pathOf(issue)) === first) }
        : again;
    });
  });
}

function reviveAt(root: object, issue: Issue): boolean {
  let holder: unknown = { root };
  let key: string | number = "root";
  for (const step of ["value", ...pathOf(issue)]) {
    holder = (holder as Record<string, unknown>)[key];
    key = step;
    if (typeof holder !== "object" || holder === null || !Object.hasOwn(holder, key)) return false;
  }
  const text = (holder as Record<string, unknown>)[key];
  const value = typeof text === "string" ? revive(text) : undefined;
  return value !== undefined && Reflect.defineProperty(holder as object, key, { value });
}

function revive(text: string): Date | Uint8Array | undefined {
  const day = ISO_DATE.exec(text)?.[1];
  // Date.parse takes 30 February for 2 March.
  if (day && new Date(day).toJSON()?.startsWith(day) && !Number.isNaN(Date.parse(text))) return new Date(text);
  const bytes = Buffer.from(text, "base64");
  return bytes.toString("base64") === text ? ownCopy(bytes, 0, bytes.length) : undefined;
}
