// What respack adds to Tino's wire: the options of a call, and the push frames that the server sends.

import { messageOf } from "./errors.js";
import { decodeRange } from "./msgpack/decode.js";

/** The first word of each push frame that is not a pub/sub message. */
export const FRAME = {
  /** Answers an RPC.CALL. The call's id and its reply follow. */
  reply: "reply",
  /** Asks the client to send its next calls on another connection. */
  drain: "drain",
  /** Says that every call without an answer did not run. The server then closes the connection. */
  bye: "bye",
  /** Says that another worker, which may run newer code, now serves the connection. */
  moved: "moved",
} as const;

export const REPLY_FRAME_START: Buffer = Buffer.from(`>3\r\n+${FRAME.reply}\r\n`);
export const DRAIN_FRAME: Buffer = Buffer.from(`>1\r\n+${FRAME.drain}\r\n`);
export const MOVED_FRAME: Buffer = Buffer.from(`>1\r\n+${FRAME.moved}\r\n`);
export const BYE_FRAME: Buffer = Buffer.from(`>1\r\n+${FRAME.bye}\r\n`);

/** A W3C trace context, and its baggage. */
export interface TraceContext {
  traceparent?: string;
  tracestate?: string;
  baggage?: string;
}

/** The id of the trace, if the context is well-formed. */
export const traceIdOf = (context: TraceContext | undefined): string | undefined =>
  context?.traceparent && /^[\da-f]{2}-([\da-f]{32})-[\da-f]{16}-/.exec(context.traceparent)?.[1];

/** The options of RPC.CALL and RPC.WITH. docs/protocol.md says what each means. */
export interface RpcCallOptions extends TraceContext {
  timeout?: number;
  ordered?: boolean;
  json?: boolean;
  fresh?: boolean;
  issues?: boolean;
  idempotencyKey?: string;
  metadata?: Readonly<Record<string, string>>;
}

const LONGEST_KEY = 255;
export const KEY_RULE: string = `1 to ${LONGEST_KEY} characters`;

/** Half of a surrogate pair cannot be sent as UTF-8, so keys that differ in one would meet. */
const KEY = new RegExp(`^\\P{Surrogate}{1,${LONGEST_KEY}}$`, "u");

export const isIdempotencyKey = (key: unknown): key is string => typeof key === "string" && KEY.test(key);

const OPEN_BRACE = 0x7b;
const LIMITS = { maxDepth: 4, maxValues: 1024 };

const textOrNothing = (value: unknown): string | undefined => (typeof value === "string" ? value : undefined);

function hasOnlyText(record: Record<string, unknown>): boolean {
  for (const key in record) if (typeof record[key] !== "string") return false;
  return true;
}

const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && Object.getPrototypeOf(value) === Object.prototype;

/** Gives the options, or what is wrong with them. Unknown keys are ignored, so that newer clients can add some. */
export function readCallOptions(bytes: Buffer, start: number, end: number): RpcCallOptions | string {
  // In msgpack this byte would be a number, so it can stand for JSON, which a person can type.
  const isJson = bytes[start] === OPEN_BRACE;
  let given: unknown;
  try {
    given = isJson ? JSON.parse(bytes.toString("utf8", start, end)) : (decodeRange(bytes, start, end, LIMITS) ?? {});
  } catch (error) {
    // JSON's own message would quote the options, which may hold a token.
    return isJson ? "are not valid JSON" : `are not valid msgpack: ${messageOf(error)}`;
  }
  if (!isRecord(given)) return "must be a msgpack map, a JSON object, or empty";
  const { timeout, ordered, json, fresh, issues, idempotencyKey, metadata, traceparent, tracestate, baggage } = given;
  if (timeout !== undefined && !(typeof timeout === "number" && timeout > 0)) return "need a timeout above 0";
  if (metadata !== undefined && !(isRecord(metadata) && hasOnlyText(metadata))) {
    return "need metadata that maps strings to strings";
  }
  if (idempotencyKey !== undefined && !isIdempotencyKey(idempotencyKey)) return `need an idempotencyKey of ${KEY_RULE}`;
  return {
    timeout,
    ordered: ordered === true,
    json: json === true,
    fresh: fresh === true,
    issues: issues === true,
    idempotencyKey,
    metadata: metadata as RpcCallOptions["metadata"],
    traceparent: textOrNothing(traceparent),
    tracestate: textOrNothing(tracestate),
    baggage: textOrNothing(baggage),
  };
}
