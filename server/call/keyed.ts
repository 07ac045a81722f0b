// What the runtime does for a call with an idempotency key. Storing the key is the job of respack/idempotency.

import { createHash } from "node:crypto";
import { Writer } from "../../protocol/bytes/writer.js";
import { decode } from "../../protocol/msgpack/decode.js";
import { encode, MAX_DEPTH } from "../../protocol/msgpack/encode.js";
import type { Request } from "../../protocol/resp/request.js";
import { writeBlob } from "../../protocol/resp/write.js";
import type { Call } from "./call.js";
import { encodeResult } from "./dispatch.js";
import { Encoded } from "./route.js";

const LINE_FEED = 0x0a;

export function digestOfArguments({ firstArgument, json }: Call, request: Request): Buffer {
  const hash = createHash("sha256").update(String(json));
  for (let part = firstArgument; part < request.count; part++)
    hash.update(` ${request.length(part)} `).update(request.bytes.subarray(request.start(part), request.end(part)));
  return hash.digest();
}

/** A reply as msgpack, without the bulk string around it. */
export function toStored(call: Call, result: unknown, { bytes }: Encoded): Uint8Array {
  return call.json ? encode(result) : bytes.subarray(bytes.indexOf(LINE_FEED) + 1, -2);
}

export function fromStored(call: Call, stored: Uint8Array): Encoded {
  if (call.json)
    return encodeResult(call, decode(stored, { maxDepth: MAX_DEPTH, maxValues: Number.POSITIVE_INFINITY }));
  const writer = new Writer();
  writeBlob(writer, stored);
  return new Encoded(writer.take());
}
