// Reads a RESP value as text, as an error line, or as a JavaScript value.

import { asBuffer } from "../../protocol/bytes/slabs.js";
import { parseErrorLine } from "../../protocol/error-line.js";
import type { RpcError } from "../../protocol/errors.js";
import type { RespValue } from "../../protocol/resp/value.js";

/**
 * A reply as a JavaScript value. Bulk strings are `Text`: strings, or Buffers under `bytes: true`.
 * An error inside an array is an `RpcError`, and a map's string keys are always strings.
 */
export type Reply<Text = string> =
  | Text
  | string
  | number
  | bigint
  | boolean
  | null
  | RpcError
  | Reply<Text>[]
  | Set<Reply<Text>>
  | Map<Reply<Text>, Reply<Text>>;

export const textOf = (value: RespValue | undefined): string =>
  value?.type === "bulk" ? asBuffer(value.value).toString() : value?.type === "simple" ? value.value : "";

export const errorLineOf = (value: RespValue): string | undefined =>
  value.type === "error" || value.type === "blob-error" ? value.value : undefined;

export function toReply(command: string, value: RespValue, bytes: boolean): Reply<Buffer> {
  const convert = (item: RespValue): Reply<Buffer> => toReply(command, item, bytes);
  switch (value.type) {
    case "bulk":
      return bytes ? Buffer.from(value.value) : textOf(value);
    case "error":
    case "blob-error":
      return parseErrorLine(command, value.value);
    case "null":
    case "null-bulk":
    case "null-array":
      return null;
    case "array":
    case "push":
      return value.value.map(convert);
    case "set":
      return new Set(value.value.map(convert));
    case "map":
      return new Map(value.value.map(([key, item]) => [toReply(command, key, false), convert(item)]));
    default:
      return value.value;
  }
}
