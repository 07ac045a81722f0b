// What a call sends: its body, and the options of RPC.CALL.

import { copyBytes } from "../../protocol/bytes/slabs.js";
import { Writer } from "../../protocol/bytes/writer.js";
import { writeAny } from "../../protocol/msgpack/encode.js";
import { writeBlob } from "../../protocol/resp/write.js";
import type { RpcCallOptions } from "../../protocol/rpc.js";
import type { CallOptions } from "../options.js";
import type { ClientCallEvent } from "../tracing.js";
import type { CommandCodec } from "./codec.js";
import { traceOf } from "./limits.js";

/** What travels in RPC.CALL's options, besides the two that the connection adds. */
export type WireOptions = Omit<RpcCallOptions, "timeout" | "ordered">;

/**
 * A request's words as RESP, without the array header. A body is encoded only once, so a call that is sent again has
 * the same bytes.
 */
export interface Body {
  /** The request is the first `length` of these. */
  bytes: Buffer;
  length: number;
  /** The owner of `bytes`, if those are pooled. `releaseBody` returns them. */
  writer: Writer | undefined;
  /** The same request with an empty bulk string for each argument that is undefined, if there is such an argument. */
  withEmptyArguments: Buffer | undefined;
  count: number;
}

const MOST_BYTES = 512 << 20;

/** A body stays where it was encoded, unless that memory is more than this many times its size. */
const MOST_WASTE = 4;

/** Past this many bytes in all, the pool is empty, and a copy is quicker and smaller than a new slab. */
const MOST_HELD = 4 << 20;

let heldBytes = 0;
/** How large the last body was. */
let lastLength = 0;

/** `words` are sent as they are, and each of `args` as msgpack. With a `codec`, the body is for one `PendingCall` alone. */
export function bodyOf(
  words: readonly (string | Uint8Array)[],
  args: readonly unknown[] = [],
  codec?: CommandCodec,
): Body {
  let count = args.length;
  while (count > 0 && args[count - 1] === undefined) count--;
  let skips = false;
  for (let i = 0; i < count; i++) skips ||= args[i] === undefined;
  const withEmptyArguments = skips ? encoded(words, args, count, true, codec).take() : undefined;
  const writer = encoded(words, args, count, false, codec);
  const length = writer.at;
  const stays = codec !== undefined && writer.bytes.length <= Math.min(length * MOST_WASTE, MOST_HELD - heldBytes);
  const bytes = stays ? writer.bytes : Buffer.allocUnsafe(length);
  if (stays) heldBytes += bytes.length;
  else {
    copyBytes(writer.bytes, 0, length, bytes, 0);
    writer.release();
  }
  lastLength = length;
  return { bytes, length, writer: stays ? writer : undefined, withEmptyArguments, count: words.length + count };
}

/** The body must not be read afterwards. */
export function releaseBody(body: Body): void {
  if (body.writer === undefined) return;
  heldBytes -= body.bytes.length;
  body.writer.release();
  body.writer = undefined;
}

function encoded(
  words: readonly (string | Uint8Array)[],
  args: readonly unknown[],
  count: number,
  empty: boolean,
  codec: CommandCodec | undefined,
): Writer {
  const writer = new Writer(lastLength);
  for (const word of words) writeBlob(writer, word);
  for (let i = 0; i < count; i++) {
    if (empty && args[i] === undefined) writeBlob(writer, "");
    else writer.bulk(codec?.writerOf(i, args[i]) ?? writeAny, args[i], MOST_BYTES);
  }
  return writer;
}

/** A subscriber's `event` has the parent's trace, or the trace that the subscriber has put in its place. */
export function wireOptionsOf(
  { metadata, parent }: CallOptions,
  event: ClientCallEvent | undefined,
): WireOptions | undefined {
  const trace = event ?? traceOf(parent);
  if (metadata === undefined && trace === undefined) return undefined;
  for (const key in metadata) {
    if (typeof metadata[key] !== "string" && metadata[key] !== undefined)
      throw new TypeError(`The metadata ${JSON.stringify(key)} must be a string.`);
  }
  const { traceparent, tracestate, baggage } = trace ?? {};
  return {
    metadata: (metadata ?? event?.metadata) && { ...metadata, ...event?.metadata },
    traceparent,
    tracestate,
    baggage,
  };
}
