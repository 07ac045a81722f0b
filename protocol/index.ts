// respack/protocol: RESP and msgpack, without sockets.
// biome-ignore-all assist/source/organizeImports: docs/surface.txt lists the exports in this order, and may only gain.

export { LimitError, MsgpackError, ProtocolError } from "./errors.js";
export { Ext } from "./msgpack/ext.js";
export { glob } from "./glob.js";
export { type DecodeLimits, decode } from "./msgpack/decode.js";
export { encode } from "./msgpack/encode.js";
export { parse, parsePrefix, type RespLimits, RespReader } from "./resp/read.js";
export { toPlain } from "./resp/plain.js";
export type { RespEntry, RespInput, RespValue } from "./resp/value.js";
export { serialize } from "./resp/write.js";
