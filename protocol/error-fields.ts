// Whatever was thrown, as plain data that can be logged, sent to another thread, or told in one sentence.

import { isError } from "./kinds.js";
/** What is kept of an error. Its other properties are left out: libraries put queries and arguments there. */
export interface ErrorFields {
  type: string;
  message: string;
  code?: string | number;
  stack?: string;
  cause?: ErrorFields;
  /** The parts of an `AggregateError`, or the two errors of a `SuppressedError`. */
  errors?: ErrorFields[];
}

const MOST_PARTS = 10;
/** How many errors are read in all, since causes and parts may form a cycle or a large tree. */
const MOST_ERRORS = 32;
const MOST_CHARACTERS = 4096;
const NO_MESSAGE = "something other than an Error was thrown";

/** Never throws. `scrub` takes secrets out of each text, before the text is shortened. */
export function errorFields(error: unknown, scrub: (text: string) => string = (text) => text): ErrorFields {
  const seen = new Set<unknown>();
  let left = MOST_ERRORS;
  const short = (text: string): string => scrub(text).slice(0, MOST_CHARACTERS);
  const isWanted = (inner: unknown): boolean => inner !== undefined && inner !== null && left > 0 && !seen.has(inner);

  const read = (thrown: unknown): ErrorFields => {
    left--;
    if (typeof thrown === "function") return { type: "function", message: NO_MESSAGE };
    if (typeof thrown !== "object" || thrown === null) return { type: typeof thrown, message: short(String(thrown)) };
    seen.add(thrown);
    const [name, message, code, stack, cause] = ["name", "message", "code", "stack", "cause"].map((key) =>
      propertyOf(thrown, key),
    );
    const fields: ErrorFields = {
      type: typeof name === "string" ? short(name) : "object",
      message: typeof message === "string" ? short(message) : NO_MESSAGE,
    };
    if (typeof code === "string") fields.code = short(code);
    // A DOMException's number says nothing that its name does not.
    else if (typeof code === "number" && !(thrown instanceof DOMException)) fields.code = code;
    if (typeof stack === "string") fields.stack = trimStack(scrub(stack));
    if (isWanted(cause)) fields.cause = read(cause);
    const parts = partsOf(thrown, name).flatMap((part) => (isWanted(part) ? [read(part)] : []));
    if (parts.length > 0) fields.errors = parts;
    return fields;
  };
  return read(error);
}

function propertyOf(holder: object, key: string): unknown {
  try {
    return Reflect.get(holder, key);
  } catch {
    // A getter that throws must not keep the rest of the error from the log.
    return undefined;
  }
}

function partsOf(error: object, name: unknown): unknown[] {
  if (name === "SuppressedError") return [propertyOf(error, "error"), propertyOf(error, "suppressed")];
  const errors = propertyOf(error, "errors");
  if (!Array.isArray(errors)) return [];
  // Validators also have a list by this name, whose entries are not errors and may quote arguments.
  return errors.slice(0, MOST_PARTS).filter((part) => name === "AggregateError" || isError(part));
}

function trimStack(stack: string): string {
  if (stack.length <= 2 * MOST_CHARACTERS) return stack;
  return `${stack.slice(0, MOST_CHARACTERS)}...${stack.slice(-MOST_CHARACTERS)}`;
}

/** Makes an error again from its fields. */
export function errorFrom({ type, message, code, stack, cause, errors }: ErrorFields): Error {
  const error = new Error(message, cause && { cause: errorFrom(cause) });
  if (code !== undefined) Object.assign(error, { code });
  if (errors !== undefined) Object.assign(error, { errors: errors.map(errorFrom) });
  if (type === "SuppressedError" && errors !== undefined)
    Object.assign(error, { error: errorFrom(errors[0]), suppressed: errors[1] && errorFrom(errors[1]) });
  return Object.assign(error, { name: type, stack });
}

/** The message of whatever was thrown, with what its code, parts and causes add: `fetch failed: connect ECONNREFUSED`. */
export function explain(error: unknown): string {
  return sentenceOf(errorFields(error));
}

function sentenceOf({ type, message, code, cause, errors = [] }: ErrorFields): string {
  const quotes = (text: string): boolean => ` ${message} `.includes(` ${text} `);
  const isNew = (inner: ErrorFields): boolean =>
    inner.message === "" || (inner.message !== NO_MESSAGE && !quotes(inner.message));
  // A message that the outer error quotes is not told twice, but what lies below that message still is.
  const tell = (inner: ErrorFields): string => sentenceOf(isNew(inner) ? inner : { ...inner, message: "", type: "" });
  const parts = errors.map(tell).filter(Boolean).join("; ");
  const details = [parts, cause === undefined ? "" : tell(cause)].filter((text) => !quotes(text));
  const isCodeTold = code === undefined || [message, ...details].some((text) => text.includes(String(code)));
  const head = isCodeTold ? message : message === "" ? String(code) : `${message} (${code})`;
  return [head, ...details].filter(Boolean).join(": ") || type;
}
