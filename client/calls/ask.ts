import type { RespValue } from "../../protocol/resp/value.js";
import type { Channel } from "../connections/channel.js";
import type { Words } from "../resp/handshake.js";
import { PendingCall } from "./pending-call.js";
import { bodyOf } from "./request.js";

/** Sends plain words, and rejects with an `RpcError`. `options` are those of RPC.CALL. */
export function ask(channel: Channel, words: Words, options?: Buffer): Promise<RespValue> {
  return new Promise((resolve, reject) =>
    channel.submit(new PendingCall(String(words[0]), bodyOf(words), options, resolve, reject), {}),
  );
}
