// Turns a whole request back into bytes, which a reader reads as the same request.

import { Writer } from "../bytes/writer.js";
import { joinWords } from "./inline.js";
import type { Request } from "./request.js";
import { ARRAY } from "./value.js";
import { writeBlob } from "./write.js";

/** Gives undefined for an inline request that would come out longer than `maxInline`. */
export function rewriteRequest(request: Request, maxInline: number): Buffer | undefined {
  const parts = Array.from(
    { length: request.count },
    (_, part) => request.owned?.get(part)?.asSent() ?? request.bytes.subarray(request.start(part), request.end(part)),
  );
  if (request.inline) {
    const line = joinWords(parts.map((part) => part.toString("latin1")));
    return line.length > maxInline ? undefined : Buffer.from(`${line}\n`, "latin1");
  }
  const writer = new Writer();
  writer.header(ARRAY, parts.length);
  for (const part of parts) writeBlob(writer, part);
  return writer.take();
}
