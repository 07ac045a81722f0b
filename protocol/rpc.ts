// What multiplexing adds to the wire: the options of RPC.CALL, and the push frames that the server sends.

import { messageOf } from "./errors.js";
import { decode } from "./msgpack/decode.js";

/** The first word of each push frame that is not a pub/sub message. */
export const FRAME = {
  /** Answers an RPC.CALL. The call's id and its reply follow. */
  reply: "reply",
  /** Asks the client to send its next calls on another connection. */
  drain: "drain",
  /** Says that every call without an answer did not run. The server then closes the connection. */
  bye: "bye",
} as const;

export const REPLY_FRAME_START: Buffer = Buffer.from(`>3\r\n+${FRAME.reply}\r\n`);
export const DRAIN_FRAME: Buffer = Buffer.from(`>1\r\n+${FRAME.drain}\r\n`);
export const BYE_FRAME: Buffer = Buffer.from(`>1\r\n+${FRAME.bye}\r\n`);

/** The options of RPC.CALL. docs/protocol.md says what each means. */
export interface RpcCallOptions {
  timeout?: number;
  ordered?: boolean;
  json?: boolean;
  fresh?: boolean;
  metadata?: Readonly<Record<string, string>>;
  traceparent?: string;
  tracestate?: string;
}

const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && Object.getPrototypeOf(value) === Object.prototype;

/** Gives the options, or what is wrong with them. Unknown keys are ignored, so that newer clients can add some. */
export function readCallOptions(bytes: Buffer): RpcCallOptions | string {
  let given: unknown;
  try {
    given = decode(bytes, { maxDepth: 4, maxValues: 1024 }) ?? {};
  } catch (error) {
    return `are not valid msgpack: ${messageOf(error)}`;
  }
  if (!isRecord(given)) return "must be a msgpack map, or empty";
  const { timeout, ordered, json, fresh, metadata, traceparent, tracestate } = given;
  if (timeout !== undefined && !(typeof timeout === "number" && timeout > 0)) return "need a timeout above 0";
  if (metadata !== undefined && !(isRecord(metadata) && Object.values(metadata).every((v) => typeof v === "string"))) {
    return "need metadata that maps strings to strings";
  }
  return {
    timeout,
    ordered: ordered === true,
    json: json === true,
    fresh: fresh === true,
    metadata: metadata as RpcCallOptions["metadata"],
    traceparent: typeof traceparent === "string" ? traceparent : undefined,
    tracestate: typeof tracestate === "string" ? tracestate : undefined,
  };
}
