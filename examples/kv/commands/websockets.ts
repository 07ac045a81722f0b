// The ids at which a channel's messages are served over WebSocket.
//
//   o id  → the channel

import { randomBytes } from "node:crypto";
import { rawCommand } from "respack";
import { keyOf, type Storage } from "../../storage/storage.js";
import { channelOf, deleting } from "../webhooks.js";
import { fail } from "./kinds.js";

export interface Resources {
  storage: Storage;
  /** Undefined if the port is off. */
  webSocketAddress: { host: string; port: number } | undefined;
}

export function addressFrom({
  KV_WEBSOCKET_PORT,
  KV_WEBSOCKET_HOST,
}: NodeJS.ProcessEnv): Resources["webSocketAddress"] {
  if (!KV_WEBSOCKET_PORT) return undefined;
  if (!/^\d{1,5}$/.test(KV_WEBSOCKET_PORT) || Number(KV_WEBSOCKET_PORT) > 65535)
    throw new Error("KV_WEBSOCKET_PORT must be a number from 0 to 65535");
  return { host: KV_WEBSOCKET_HOST || "127.0.0.1", port: Number(KV_WEBSOCKET_PORT) };
}

export const websockets = {
  websocketopen: rawCommand<{ resources: Resources }>()
    .args("channel")
    .run((args, { resources: { storage, webSocketAddress } }) => {
      if (webSocketAddress === undefined) fail("WebSockets are off: set KV_WEBSOCKET_PORT");
      const [id, channel] = [randomBytes(24).toString("hex"), channelOf(args)];
      return storage.write(() => {
        storage.put(keyOf("o", id), channel);
        return id;
      });
    }),
  websocketclose: deleting("o"),
};
