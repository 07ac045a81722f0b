// The functions of the typed client. They are not methods, because every name on a client is a command (see proxy.ts).

import type { ContractTree } from "../contract/tree.js";
import { callError } from "../protocol/error-line.js";
import { RpcError } from "../protocol/errors.js";
import type { RespValue } from "../protocol/resp/value.js";
import { isIdempotencyKey, KEY_RULE } from "../protocol/rpc.js";
import { metadataIn } from "./calls/limits.js";
import { PendingCall } from "./calls/pending-call.js";
import { bodyOf } from "./calls/request.js";
import { eitherSignal } from "./calls/signals.js";
import { Subscriber, type Subscription, type Topics } from "./calls/subscription.js";
import { Channel } from "./connections/channel.js";
import { type CallOptions, type ClientOptions, type ContractOptions, checkNumber, type Parent } from "./options.js";
import { CLOSE_GRACE_MS, clientFor, commandOf, viewOf } from "./proxy.js";
import { type Address, parseAddress } from "./resp/address.js";
import { RespConnection } from "./resp/resp-connection.js";
import type { BuiltinCode, Client, DeclaredError, ErrorWith, UntypedMethods } from "./types.js";

/**
 * Connects to one server, or to several that serve the same app: `connect<typeof app>("redis://localhost:7777")`.
 * A `contract` among the options types the client instead.
 * It rejects if none can be reached, unless it is `lazy`. After that the client reconnects by itself.
 */
export async function connect<Api = UntypedMethods>(
  url: string | URL | readonly (string | URL)[],
  options: ClientOptions & Partial<ContractOptions<Api & ContractTree>> = {},
): Promise<Client<Api>> {
  if (options.connections !== "auto") checkNumber("connections", options.connections, 1);
  for (const name of ["connectTimeout", "maxReply"] as const) checkNumber(name, options[name], 1);
  for (const name of ["timeout", "retries", "keepAlive", "maxQueue", "queueTimeout"] as const)
    checkNumber(name, options[name], 0);
  const addresses = [url].flat().map((each) => parseAddress(each, options, 7777));
  if (addresses.length === 0) throw new TypeError("connect() needs at least one address.");
  const { forward = [] } = options;
  if (!Array.isArray(forward) || forward.some((key) => typeof key !== "string"))
    throw new TypeError('The option forward must be an array of metadata keys, such as ["request-id"].');
  const { contract, metadata } = options;
  const channel = await (contract === undefined
    ? open(addresses, options)
    : (await import("./contract/open.js")).openWithContract(addresses, { ...options, contract }));
  return clientFor({ channel, options: { metadata } }) as Client<Api>;
}

async function open(addresses: Address[], options: ClientOptions): Promise<Channel> {
  const channel = new Channel(addresses, options);
  if (options.lazy) channel.openLazily();
  else await channel.open();
  return channel;
}

/** The same client, on the same connections, with options for the calls made through it. Metadata adds to what it has. */
export function withOptions<C extends AsyncDisposable>(client: C, options: CallOptions): C {
  const { channel, options: before } = viewOf(client);
  checkNumber("timeout", options.timeout, 0);
  const timeout = options.timeout ?? before.timeout;
  const signal =
    options.signal && before.signal ? eitherSignal(options.signal, before.signal) : (options.signal ?? before.signal);
  const { parent = before.parent, idempotencyKey = before.idempotencyKey } = options;
  if (idempotencyKey !== undefined && !isIdempotencyKey(idempotencyKey))
    throw new TypeError(`The option idempotencyKey must be text of ${KEY_RULE}.`);
  if (
    parent !== undefined &&
    (typeof parent !== "object" || parent === null || Number.isNaN(Number(parent.deadline ?? 0)))
  )
    throw new TypeError("The option parent must be a handler's ctx, or { deadline, signal, metadata }.");
  const inherited = parent === before.parent ? before.metadata : forwarded(channel.options, before, parent as Parent);
  const metadata = options.metadata ? { ...inherited, ...options.metadata } : inherited;
  return clientFor({ channel, options: { timeout, signal, metadata, parent, idempotencyKey } }) as C;
}

/** Adds what `forward` lists of the parent's metadata to `before`. What came from an earlier parent is not kept. */
function forwarded(client: ClientOptions, before: CallOptions, parent: Parent): CallOptions["metadata"] {
  if (client.forward === undefined) return before.metadata;
  const metadata: Record<string, string | undefined> = { ...before.metadata };
  for (const key of client.forward) {
    const value = metadataIn(parent, key);
    if (value !== undefined) metadata[key] = value;
    else if (before.parent && metadataIn(before.parent, key) !== undefined) metadata[key] = client.metadata?.[key];
  }
  return metadata as CallOptions["metadata"];
}

/**
 * A client on one new connection of its own, for per-connection state. Its calls run in order, and once the
 * connection is lost they fail. Close it when done; closing the client that it came from also does.
 */
export async function pin<C extends AsyncDisposable>(client: C): Promise<C> {
  const { channel, options } = viewOf(client);
  return clientFor({ channel: await channel.pin(), options }) as C;
}

/** Stops the client's streams, gives its calls `timeout` milliseconds (default 5,000) to finish, and closes its connections. */
export async function close(client: AsyncDisposable, options: { timeout?: number } = {}): Promise<void> {
  checkNumber("timeout", options.timeout, 0);
  await viewOf(client).channel.close(options.timeout ?? CLOSE_GRACE_MS);
}

/**
 * Listens to channels, on a connection of its own, and resolves once the server has confirmed that. If the connection is lost
 * it subscribes again; what was published in between is missed.
 */
export async function subscribe(client: AsyncDisposable, topics: string | Topics): Promise<Subscription> {
  const { channel, options } = viewOf(client);
  const wanted = typeof topics === "string" ? { channels: [topics] } : topics;
  if (!wanted.channels?.length && !wanted.patterns?.length)
    throw new TypeError("subscribe() needs a channel or a pattern.");
  const { keepAlive = 10_000 } = channel.options;
  const open = (): Promise<RespConnection> =>
    channel.atAnyAddress((address) => RespConnection.at(address, { ...channel.options, timeout: keepAlive }));
  const subscriber: Subscriber = new Subscriber(open, wanted, options.metadata, keepAlive, () =>
    channel.dependents.delete(subscriber),
  );
  channel.dependents.add(subscriber);
  await subscriber.start();
  return subscriber;
}

/** Sends a message to a channel, and resolves with how many subscribers it had. */
export function publish(client: AsyncDisposable, channel: string, message: string | Uint8Array): Promise<number> {
  return new Promise((resolve, reject) => {
    const view = viewOf(client);
    const onReply = (reply: RespValue): void =>
      reply.type === "integer"
        ? resolve(Number(reply.value))
        : reject(callError("PUBLISH", "BAD_REPLY", "the reply is no count"));
    const pending = new PendingCall("PUBLISH", bodyOf(["PUBLISH", channel, message]), undefined, onReply, reject);
    view.channel.submit(pending, view.options);
  });
}

/** Whether `error` is what a call of `method` declares under `code`. It narrows `error.data` to that code's type. */
export function isRpcError<Errors, Code extends keyof Errors & string>(
  error: unknown,
  method: { readonly "~errors"?: Errors },
  code: Code,
): error is DeclaredError<Errors, Code>;
/** Whether a call of `method` has failed with a code of the runtime or the client, such as `VALIDATION_ERROR`. */
export function isRpcError<Code extends BuiltinCode>(
  error: unknown,
  method: { readonly "~errors"?: unknown },
  code: Code,
): error is ErrorWith<Code>;
/** Whether `error` has `code`, whichever call it came from. */
export function isRpcError<Code extends BuiltinCode | (string & {})>(
  error: unknown,
  code: Code,
): error is ErrorWith<Code>;
export function isRpcError(error: unknown, ...given: [string] | [object, string]): boolean {
  if (!(error instanceof RpcError)) return false;
  return given.length === 1
    ? error.code === given[0]
    : error.code === given[1] && error.command === commandOf(given[0]);
}

/**
 * Lets a handler pass another service's error on as its own: `await inventory.reserve(sku).catch(passOn("OUT_OF_STOCK"))`.
 * The code, the message and the data stay the same. Any other error is thrown as it is.
 */
export function passOn(...codes: string[]): (error: unknown) => never {
  return (error) => {
    if (!(error instanceof RpcError) || !codes.includes(error.code)) throw error;
    throw new RpcError(error.code, error.message, error.data, { cause: error });
  };
}
