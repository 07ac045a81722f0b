// respack/client: the typed client, and the plain connection to any RESP server. It loads nothing of the server.
// biome-ignore-all assist/source/organizeImports: docs/surface.txt lists the exports in this order, and may only gain.

/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />

export { RpcError } from "../protocol/errors.js";
export { Ext } from "../protocol/msgpack/ext.js";
export type { ConnectionOptions } from "./resp/address.js";
export { close, connect, isRpcError, passOn, pin, publish, subscribe, withOptions } from "./client.js";
export type { CallOptions, ClientOptions, Interceptor, OutgoingCall, Parent } from "./options.js";
export type { Reply } from "./resp/reply.js";
export { type RespArgument, RespConnection, type RespConnectionOptions } from "./resp/resp-connection.js";
export type { RespWords } from "./resp/resp-connection.js";
export type { Message, Subscription, Topics } from "./calls/subscription.js";
export type { ClientCallEvent } from "./tracing.js";
export type { Client, DeclaredError, Method, Received, UntypedMethods } from "./types.js";
export type { ValidationIssue } from "../protocol/errors.js";
