// Requests that Ctrl-C can give up without closing the connection, which holds the login and the app's state.

import type { Words } from "../client/resp/handshake.js";
import type { RespConnection } from "../client/resp/resp-connection.js";
import { decode } from "../protocol/msgpack/decode.js";
import { encode } from "../protocol/msgpack/encode.js";
import type { RespValue } from "../protocol/resp/value.js";

/** RPC.CALL may not wrap what changes the connection itself. */
export const CHANGES_CONNECTION: RegExp =
  /^(auth|hello|reset|quit|multi|exec|discard|(un)?watch|p?(un)?subscribe|client|command|select|json|rpc\..*)$/i;

let lastId = 0;

/** Sends a request inside RPC.CALL, in its order among the connection's other requests. The request may start with RPC.WITH. */
export async function sendCancellable(
  connection: RespConnection,
  words: Words,
  signal: AbortSignal,
): Promise<RespValue> {
  const hasOptions = words[0] === "RPC.WITH";
  const options = { ...(hasOptions && (decode(words[1] as Uint8Array) as object)), ordered: true };
  const id = String(++lastId);
  const cancel = (): void => connection.sendUnanswered(["RPC.CANCEL", id]);
  signal.addEventListener("abort", cancel);
  const reply = connection.sendTagged(["RPC.CALL", id, encode(options), ...words.slice(hasOptions ? 2 : 0)]);
  return reply.finally(() => signal.removeEventListener("abort", cancel));
}
