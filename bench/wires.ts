// One call on each wire: the bytes to send, and the bytes that must come back.

import { Packr } from "msgpackr";
import { COMMANDS, type Payload } from "./payloads.js";

export interface Exchange {
  request: Buffer;
  /** For HTTP, this is a test of the first response's body. Every later response must then be the same as the first. */
  reply: Buffer | ((body: Buffer) => boolean);
  /** Sent first on each connection, and answered by `+OK`. */
  login?: Buffer;
}

// Another library's msgpack, so that the expected bytes do not come from the code under test.
export const packr: Packr = new Packr({ useRecords: false, variableMapSize: true });

const bulk = (bytes: Buffer | string): Buffer =>
  Buffer.concat([Buffer.from(`$${Buffer.byteLength(bytes)}\r\n`), Buffer.from(bytes), Buffer.from("\r\n")]);

export const command = (...parts: (Buffer | string)[]): Buffer =>
  Buffer.concat([Buffer.from(`*${parts.length}\r\n`), ...parts.map(bulk)]);

export function respExchange({ route, args, result }: Payload, password?: string): Exchange & { reply: Buffer } {
  const request = command(COMMANDS[route], ...args.map((arg) => Buffer.from(packr.pack(arg))));
  return {
    request,
    reply: bulk(packr.pack(result)),
    login: password === undefined ? undefined : command("AUTH", password),
  };
}

/** Redis's ECHO of as many bytes as the call's result has. */
export function echoExchange({ result }: Payload): Exchange {
  const bytes = Buffer.from(packr.pack(result));
  return { request: command("ECHO", bytes), reply: bulk(bytes) };
}
