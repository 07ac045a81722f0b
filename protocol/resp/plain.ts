// Turns a RESP value into a JavaScript value, and JavaScript's objects and errors into what can be written.

import { asBuffer } from "../bytes/slabs.js";
import { parseErrorLine } from "../error-line.js";
import { RpcError } from "../errors.js";
import { isBytes, isError, isMap, isPlainObject, isSet } from "../kinds.js";
import type { RespInput, RespValue } from "./value.js";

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

/** `command` is the command that `value` answers, which its errors name. */
export function toReply(command: string, value: RespValue, bytes: boolean): Reply<Buffer> {
  const convert = (item: RespValue): Reply<Buffer> => toReply(command, item, bytes);
  switch (value.type) {
    case "bulk":
      return bytes ? Buffer.from(value.value) : asBuffer(value.value).toString();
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

/** Gives the JavaScript value that a RESP value stands for, without its attributes. An error is given, not thrown. */
export function toPlain(value: RespValue): Reply;
/** The same, with bulk strings as Buffers. */
export function toPlain(value: RespValue, options: { bytes: true }): Reply<Buffer>;
export function toPlain(value: RespValue, options?: { bytes: true }): Reply<Buffer> {
  return toReply("", value, options?.bytes === true);
}

const WITH_VALUE = /^(simple|error|integer|bulk|array|double|boolean|big-number|blob-error|verbatim|map|set|push)$/;
const WITHOUT_VALUE = /^null(-bulk|-array)?$/;

function isRespValue(value: object): value is RespValue {
  if (!("type" in value) || typeof value.type !== "string") return false;
  return WITHOUT_VALUE.test(value.type) || (WITH_VALUE.test(value.type) && "value" in value);
}

function lineOf(error: Error): string {
  if (!(error instanceof RpcError)) return `ERR ${error.message}`;
  return error.message === error.code ? error.code : `${error.code} ${error.message}`;
}

/** Puts maps in place of plain objects, and error lines in place of errors. What is neither is left for the writer to judge. */
export function toRespInput(value: unknown): RespInput {
  if (typeof value !== "object" || value === null || isBytes(value)) return value as RespInput;
  if (Array.isArray(value)) return value.map(toRespInput);
  if (isSet(value)) return new Set(Array.from(value, toRespInput));
  if (isMap(value)) return new Map(Array.from(value, ([key, item]) => [toRespInput(key), toRespInput(item)]));
  if (isError(value)) return { type: "error", value: lineOf(value) };
  if (isRespValue(value)) return value;
  if (!isPlainObject(value))
    throw new TypeError(
      `A ${value.constructor?.name} cannot be written as RESP. For a map, use a plain object or a Map.`,
    );
  return toRespInput(new Map(Object.entries(value).filter(([, item]) => item !== undefined)));
}
