/** A RESP2 or RESP3 value, exactly as it stands on the wire. */
export type RespValue = (
  | { type: "simple"; value: string }
  | { type: "error"; value: string }
  /** A bigint only beyond ±(2⁵³ − 1). */
  | { type: "integer"; value: number | bigint }
  | { type: "bulk"; value: Uint8Array }
  | { type: "array"; value: RespValue[] }
  | { type: "null-bulk" }
  | { type: "null-array" }
  | { type: "null" }
  | { type: "double"; value: number }
  | { type: "boolean"; value: boolean }
  | { type: "big-number"; value: bigint }
  | { type: "blob-error"; value: string }
  /** `format` is three characters, such as `txt`. */
  | { type: "verbatim"; format: string; value: string }
  | { type: "map"; value: RespEntry[] }
  | { type: "set"; value: RespValue[] }
  | { type: "push"; value: RespValue[] }
) & {
  /** The RESP3 attributes that came before the value. */
  attributes?: RespEntry[];
};

/** A key and its value, in a map or in attributes. */
export type RespEntry = [RespValue, RespValue];

/**
 * What can be written as RESP: a `RespValue`, or a plain value that stands for one. Strings and bytes are bulk strings,
 * whole numbers and bigints are integers, and other numbers are doubles.
 */
export type RespInput =
  | RespValue
  | string
  | Uint8Array
  | number
  | bigint
  | boolean
  | null
  | readonly RespInput[]
  | ReadonlySet<RespInput>
  | ReadonlyMap<RespInput, RespInput>;

/** The first byte of a bulk string: `$`. */
export const BULK = 36;
/** The first byte of an array: `*`. */
export const ARRAY = 42;
/** The first byte of an integer: `:`. */
export const INTEGER = 58;
/** The first byte of a push frame: `>`. */
export const PUSH = 62;

/** The two bytes that end a line. */
export const CR = 13;
export const LF = 10;
/** The digit 0, from which the other digits count up. */
export const ZERO = 48;
export const MINUS = 45;
export const COLON = 58;
