// One call on each wire: the bytes to send, and the bytes that must come back.

import { Packr } from "msgpackr";
import { COMMANDS, type Payload } from "./payloads.js";

export interface Exchange {
  request: Buffer;
  /** For HTTP, only the body: the head is learnt from the first response. */
  reply: Buffer;
  http: boolean;
  /** Sent first on each connection, and answered by `+OK`. */
  login?: Buffer;
}

// Another library's msgpack, so that the expected bytes do not come from the code under test.
export const packr: Packr = new Packr({ useRecords: false, variableMapSize: true });

const bulk = (bytes: Buffer | string): Buffer =>
  Buffer.concat([Buffer.from(`$${Buffer.byteLength(bytes)}\r\n`), Buffer.from(bytes), Buffer.from("\r\n")]);

export const command = (...parts: (Buffer | string)[]): Buffer =>
  Buffer.concat([Buffer.from(`*${parts.length}\r\n`), ...parts.map(bulk)]);

export function respExchange({ route, args, result }: Payload, password?: string): Exchange {
  const request = command(COMMANDS[route], ...args.map((arg) => Buffer.from(packr.pack(arg))));
  return {
    request,
    reply: bulk(packr.pack(result)),
    http: false,
    login: password === undefined ? undefined : command("AUTH", password),
  };
}

/** Redis's ECHO of as many bytes as the call's result has. */
export function echoExchange({ result }: Payload): Exchange {
  const bytes = Buffer.from(packr.pack(result));
  return { request: command("ECHO", bytes), reply: bulk(bytes), http: false };
}

export function httpBody({ route, args }: Payload): { type: string; body: Buffer } {
  if (route === "bytes") return { type: "application/octet-stream", body: args[0] as Buffer };
  return {
    type: "application/json",
    body: Buffer.from(JSON.stringify(route === "add" ? { a: args[0], b: args[1] } : args[0])),
  };
}

/** `wrap` gives what the peer puts around a result. */
export function httpExchange(
  payload: Payload,
  { password, prefix = "" }: { password?: string; prefix?: string },
  wrap = (result: unknown): unknown => result,
): Exchange {
  const { type, body } = httpBody(payload);
  const token = password === undefined ? "" : `Authorization: Bearer ${password}\r\n`;
  const head = `POST ${prefix}/${payload.route} HTTP/1.1\r\nHost: localhost\r\n${token}Content-Type: ${type}\r\nContent-Length: ${body.length}\r\n\r\n`;
  const reply =
    payload.route === "bytes" ? (payload.result as Buffer) : Buffer.from(JSON.stringify(wrap(payload.result)));
  return { request: Buffer.concat([Buffer.from(head), body]), reply, http: true };
}
