// respack/protocol: RESP and msgpack, without sockets.

export { LimitError, MsgpackError, ProtocolError } from "./errors.js";
export { glob } from "./glob.js";
export { type DecodeLimits, decode } from "./msgpack/decode.js";
export { encode } from "./msgpack/encode.js";
export { Ext } from "./msgpack/ext.js";
export { parse, parsePrefix, type RespLimits, RespReader } from "./resp/read.js";
export type { RespEntry, RespInput, RespValue } from "./resp/value.js";
export { serialize } from "./resp/write.js";
