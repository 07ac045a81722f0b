// The catalogue of errors. Every code that the runtime or the client can produce is named here.

import { isError } from "./kinds.js";
import { type OverloadReason, type Reason, reasonIn, withReason } from "./reasons.js";

/** The codes that the server's runtime sends, each with whether the handler may have run. */
export const RUNTIME_CODES = {
  INVALID_COMMAND: false,
  NUM_ARG_MISMATCH: false,
  INVALID_MSGPACK: false,
  VALIDATION_ERROR: false,
  PERMISSION_DENIED: false,
  UNEXPECTED_ERROR: true,
  TOO_LARGE: false,
  REPLY_TOO_LARGE: true,
  OVERLOADED: false,
  UNAVAILABLE: false,
  DEADLINE_EXCEEDED: true,
  CANCELLED: true,
  DEPENDENCY_FAILED: true,
  INTERRUPTED: true,
  ERR: true,
  NOPROTO: false,
  EXECABORT: false,
} as const;

/** The codes that only the client raises, each with whether the handler may have run. */
export const CLIENT_CODES = { CONNECTION_LOST: true, BAD_REPLY: true } as const;

export type RuntimeCode = keyof typeof RUNTIME_CODES;

const MAY_HAVE_RUN: ReadonlyMap<string, boolean> = new Map(Object.entries({ ...RUNTIME_CODES, ...CLIENT_CODES }));

const APPS_MAY_THROW = ["ERR", "DEPENDENCY_FAILED", "INTERRUPTED"];

// Redis clients redirect, retry or log in again when an error starts with one of these.
const ACTED_ON =
  /^(MOVED|ASK|LOADING|BUSY|READONLY|TRYAGAIN|CLUSTERDOWN|MASTERDOWN|NOREPLICAS|NOAUTH|WRONGPASS|NOSCRIPT|OOM|EXECABORT|CROSSSLOT)/;

/** Says why a handler may not use `code`, or nothing if it may. */
export function appCodeFault(code: unknown): string | undefined {
  if (typeof code !== "string" || !/^[A-Z][A-Z0-9_]{0,63}$/.test(code)) {
    return `the error code ${JSON.stringify(code)} must be up to 64 capital letters, digits and underscores`;
  }
  if (!APPS_MAY_THROW.includes(code) && MAY_HAVE_RUN.has(code))
    return `the error code ${code} is reserved for the runtime`;
  const word = ACTED_ON.exec(code)?.[0];
  return word && `the error code ${code} starts with ${word}, which Redis clients act on`;
}

/** One thing that is wrong with a call's arguments. */
export interface ValidationIssue {
  /** The argument's name, and then the keys and indexes that lead to the field. */
  readonly path: readonly (string | number)[];
  /** The schema's own words. */
  readonly message: string;
}

const RPC_ERROR = Symbol.for("respack.RpcError");

/** An error with a code. A handler throws one to tell its caller what went wrong, and the client rejects with one. */
export class RpcError<Code extends string = string, Data = unknown> extends Error {
  override readonly name: string = "RpcError";
  /** Says what kind of error it is, such as `NOT_FOUND` or `VALIDATION_ERROR`. */
  readonly code: Code;
  /** Details for the caller. They travel as JSON. */
  readonly data: Data;
  /** The command whose call failed. Only errors that come from a client have one. */
  readonly command: string | undefined = undefined;
  /** False when the handler is known not to have run, so that the call can safely be made again. */
  readonly mayHaveRun: boolean;
  /** Says in a fixed word why a call was refused or a connection ended, such as `concurrency-limit`. Many errors have none. */
  declare readonly reason?: Reason;
  /** For a `VALIDATION_ERROR`: what is wrong with each field, for up to 100 fields. */
  declare readonly issues?: readonly ValidationIssue[];

  constructor(code: Code, message: string, data?: Data, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
    this.data = data as Data;
    this.mayHaveRun = MAY_HAVE_RUN.get(code) ?? true;
  }

  // An app may bring its own copy of this package, and its errors must still be recognised.
  static override [Symbol.hasInstance](value: unknown): boolean {
    // biome-ignore lint/complexity/noThisInStatic: a subclass must be asked about itself
    if (this !== RpcError) return Function.prototype[Symbol.hasInstance].call(this, value);
    return typeof value === "object" && value !== null && RPC_ERROR in value;
  }
}
Object.defineProperty(RpcError.prototype, RPC_ERROR, { value: true });

/** An error reply, ready to be written. It is no `Error`, because a stack trace would cost more than the call. */
export class ErrorReply {
  readonly code: string;
  readonly line: string;

  constructor(code: RuntimeCode, details = "") {
    this.code = code;
    this.line = details === "" ? code : `${code} ${details}`;
  }

  get reason(): Reason | undefined {
    return reasonIn(this.line);
  }

  /** The same as an `Error`, for the app's code. */
  asError(): RpcError {
    return new RpcError(this.code, this.line.slice(this.code.length + 1));
  }

  /** Carries a line that was made elsewhere, in a thread or at the end of a stream. */
  static fromLine(line: string): ErrorReply {
    const [code] = line.split(" ", 1);
    return new ErrorReply(code as RuntimeCode, line.slice(code.length + 1));
  }
}

/** Bytes that break the framing. Nothing after them can be trusted, so the connection ends. */
export class ProtocolError extends Error {
  override readonly name: string = "ProtocolError";
}

/** Bytes that are no msgpack value, or a value that msgpack cannot hold. */
export class MsgpackError extends Error {
  override readonly name: string = "MsgpackError";
}

/** A value that is well-formed but past a limit. */
export class LimitError extends Error {
  override readonly name: string = "LimitError";

  constructor(
    /** Which limit it is past. */
    readonly limit: "depth" | "values" | "bytes",
    message: string,
  ) {
    super(message);
  }
}

/** A mistake in how a server is set up or started. Its message is all that the user needs to see. */
export class SetupError extends Error {
  override readonly name: string = "SetupError";
}

/** The message of whatever was thrown. */
export function messageOf(error: unknown): string {
  try {
    return String(isError(error) ? error.message : error);
  } catch {
    return "a value that has no text";
  }
}

/** Shortens text that came from a peer, and makes it safe to show on one line of a terminal. */
export function printable(text: string, most = 128): string {
  const shown = text.length > most ? `${text.slice(0, most)}...` : text;
  return shown.replace(/[\p{Cc}\u2028\u2029]/gu, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

type Path = readonly (string | number)[];

const quote = (text: string): string => JSON.stringify(text.length > 1024 ? `${text.slice(0, 1024)}...` : text);

// Spaced as Python's json.dumps does, which is what Tino's callers see.
const stepsOf = (path: Path): string =>
  `[${path.map((step) => (typeof step === "number" ? step : quote(step))).join(", ")}]`;
const location = (path: Path): string => stepsOf(["command", ...path]);

const MOST_LISTED_CHARACTERS = 16_000;

/** One issue needs no list, since the start of the line tells of it. */
function listOf(issues: readonly ValidationIssue[]): string {
  const listed: string[] = [];
  let room = MOST_LISTED_CHARACTERS;
  for (const { path, message } of issues) {
    const entry = `{"path":${stepsOf(path)},"message":${quote(message)}}`;
    room -= entry.length;
    if (room < 0) break;
    listed.push(entry);
  }
  return listed.length > 1 ? ` [${listed.join(",")}]` : "";
}

/** Builds the runtime's error replies. */
export const errorReply = {
  unknownCommand: (name: string): ErrorReply => new ErrorReply("INVALID_COMMAND", printable(name)),
  argumentCount: (usage: string, given: number): ErrorReply =>
    new ErrorReply("NUM_ARG_MISMATCH", `${usage}, but got ${given}`),
  invalidMsgpack: (path: Path, why: string): ErrorReply =>
    new ErrorReply("INVALID_MSGPACK", `${location(path)} ${quote(why)}`),
  invalidValue: (path: Path, message: string, kind: string, issues: readonly ValidationIssue[] = []): ErrorReply =>
    new ErrorReply("VALIDATION_ERROR", `${location(path)} ${quote(message)} ${quote(kind)}${listOf(issues)}`),
  denied: new ErrorReply("PERMISSION_DENIED"),
  unexpected: (id: string, cause?: string): ErrorReply =>
    new ErrorReply(
      "UNEXPECTED_ERROR",
      quote(`error ${id}${cause === undefined ? " in the server's log" : `: ${cause}`}`),
    ),
  tooLarge: (what: string, limit: string, flag?: string): ErrorReply =>
    new ErrorReply("TOO_LARGE", `${what} is past the limit of ${limit}${flag ? ` (${flag})` : ""}`),
  replyTooLarge: (limit: number): ErrorReply =>
    new ErrorReply("REPLY_TOO_LARGE", `the call ran, but its reply is past the limit of ${limit} bytes (--max-reply)`),
  overloaded: (reason: OverloadReason, why: string): ErrorReply =>
    new ErrorReply("OVERLOADED", withReason(why, reason)),
  unavailable: (reason: "worker-stopping" | "bus-down", why: string): ErrorReply =>
    new ErrorReply("UNAVAILABLE", withReason(why, reason)),
  noMemory: new ErrorReply("OVERLOADED", withReason("the worker has no memory to spare (--max-memory)", "memory-full")),
  deadline: (ms: number): ErrorReply => new ErrorReply("DEADLINE_EXCEEDED", `the call did not finish within ${ms} ms`),
  cancelled: (why: string): ErrorReply => new ErrorReply("CANCELLED", why),
  dependencyFailed: (command: string, code: string): ErrorReply =>
    new ErrorReply(
      "DEPENDENCY_FAILED",
      `${quote(`the call of ${command} failed with ${code}`)} {"command":${quote(command)},"code":${quote(code)}}`,
    ),
  shutDown: new ErrorReply("CANCELLED", "the server shut down before the call finished"),
  interrupted: new ErrorReply("INTERRUPTED", "the worker is stopping, and did not finish the call"),
  plain: (text: string): ErrorReply => new ErrorReply("ERR", text),
  protocol: (why: string): ErrorReply => new ErrorReply("ERR", `Protocol error: ${why}`),
  noKeys: new ErrorReply("ERR", "this command keeps no idempotency keys"),
  protocolVersion: new ErrorReply("NOPROTO", "unsupported protocol version"),
  transactionAborted: new ErrorReply("EXECABORT", "Transaction discarded because of previous errors."),
  tooManyClients: new ErrorReply("ERR", "max number of clients reached"),
};
