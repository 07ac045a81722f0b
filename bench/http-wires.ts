// One call over HTTP, in each peer's own convention.

import { isDeepStrictEqual } from "node:util";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { StandardRPCJsonSerializer, StandardRPCSerializer } from "@orpc/client/standard";
import type { Payload } from "./payloads.js";
import { connectService } from "./peers/connect-service.js";
import { formsOf } from "./peers/messages.js";
import type { Exchange } from "./wires.js";

export interface HttpCall {
  path: string;
  /** A call without a body is a GET. */
  body?: { type: string; bytes: Buffer };
  /** Gives the result in a response's body. */
  read(body: Buffer): unknown;
}

export const inputOf = ({ route, args }: Payload): unknown => (route === "add" ? { a: args[0], b: args[1] } : args[0]);

const json = (value: unknown): HttpCall["body"] => ({
  type: "application/json",
  bytes: Buffer.from(JSON.stringify(value)),
});
const parse = (body: Buffer): ReturnType<typeof JSON.parse> => JSON.parse(body.toString());

export function restCall(payload: Payload): HttpCall {
  const { route, args } = payload;
  if (route === "bytes")
    return {
      path: "/bytes",
      body: { type: "application/octet-stream", bytes: args[0] as Buffer },
      read: (body) => body,
    };
  if (route === "get" || route === "list") return { path: `/${[route, ...args].join("/")}`, read: parse };
  return { path: `/${route}`, body: json(inputOf(payload)), read: parse };
}

export function trpcCall(payload: Payload): HttpCall {
  const { route, args } = payload;
  const read = (body: Buffer): unknown => parse(body).result.data;
  if (route === "get") return { path: `/get?input=${encodeURIComponent(JSON.stringify(args[0]))}`, read };
  return { path: `/${route}`, body: route === "list" ? undefined : json(inputOf(payload)), read };
}

export function orpcCall(payload: Payload): HttpCall {
  const body = json(new StandardRPCSerializer(new StandardRPCJsonSerializer()).serialize(inputOf(payload)));
  return { path: `/${payload.route}`, body, read: (reply) => parse(reply).json };
}

export function connectCall(payload: Payload): HttpCall {
  const { input, output } = connectService().method[payload.route];
  const { request, reply } = formsOf(payload.route);
  const bytes = Buffer.from(toBinary(input, create(input, request.write(inputOf(payload)))));
  return {
    path: `/Bench/${payload.route}`,
    body: { type: "application/proto", bytes },
    read: (body) => reply.read(fromBinary(output, body)),
  };
}

/** Whether two values are the same as JSON, without the mark that protobuf-es puts on its messages. */
export function isSameData(a: unknown, b: unknown): boolean {
  if (a instanceof Uint8Array && b instanceof Uint8Array) return Buffer.compare(a, b) === 0;
  const plain = (value: unknown): unknown =>
    JSON.parse(JSON.stringify(value ?? null, (key, part) => (key === "$typeName" ? undefined : part)));
  return isDeepStrictEqual(plain(a), plain(b));
}

export function httpExchange(
  { path, body, read }: HttpCall,
  result: unknown,
  { password, prefix = "" }: { password?: string; prefix?: string },
): Exchange {
  const lines = [
    `${body === undefined ? "GET" : "POST"} ${prefix}${path} HTTP/1.1`,
    "Host: localhost",
    ...(password === undefined ? [] : [`Authorization: Bearer ${password}`]),
    ...(body === undefined ? [] : [`Content-Type: ${body.type}`, `Content-Length: ${body.bytes.length}`]),
  ];
  const request = Buffer.concat([Buffer.from(`${lines.join("\r\n")}\r\n\r\n`), ...(body ? [body.bytes] : [])]);
  return { request, reply: (reply) => isSameData(read(reply), result) };
}
