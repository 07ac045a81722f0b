// The typed client: an object on which every name is a command. Its own functions stand apart, so they take no name away.

import { callError } from "../protocol/error-line.js";
import { RpcError } from "../protocol/errors.js";
import { wireName } from "../protocol/resp/request.js";
import type { RespValue } from "../protocol/resp/value.js";
import { bodyOf, PendingCall } from "./calls/pending-call.js";
import { primed, streamOf } from "./calls/stream.js";
import { Subscriber, type Subscription, type Topics } from "./calls/subscription.js";
import { callOnce } from "./calls/unary.js";
import { parseAddress } from "./connections/address.js";
import { Pool } from "./connections/pool.js";
import { RespConnection } from "./connections/resp-connection.js";
import { ignore } from "./connections/rpc-connection.js";
import { type CallOptions, type ClientOptions, checkNumber, type Interceptor, type OutgoingCall } from "./options.js";
import type { Client, DeclaredError, UntypedMethods } from "./types.js";

interface View {
  pool: Pool;
  options: CallOptions;
}

const CLOSE_GRACE_MS = 5000;

/** Symbols, which no command's name can be, for what the functions below need of a client or a method. */
const VIEW = Symbol("view");
const NAME = Symbol("name");

function intercept(
  chain: readonly Interceptor[],
  call: OutgoingCall,
  last: (call: OutgoingCall) => unknown,
): Promise<unknown> {
  const step = async (index: number, current: OutgoingCall): Promise<unknown> => {
    if (index < chain.length) return chain[index](current, (changed) => step(index + 1, changed ?? current));
    checkNumber("timeout", current.timeout, 0);
    return last(current);
  };
  return step(0, call);
}

async function* eachOf(items: () => Promise<unknown>): AsyncGenerator<unknown, void> {
  yield* (await items()) as AsyncIterable<unknown>;
}

async function onlyItemOf(stream: AsyncIterable<unknown>): Promise<unknown> {
  let result: unknown = null;
  for await (const item of stream) result = item;
  return result;
}

function methodFor({ pool, options }: View, command: string): (args: unknown[]) => unknown {
  const key = command.toUpperCase();
  // Tino knows its commands in capitals only.
  const sentName = Buffer.from(wireName(command));
  const { timeout, signal, metadata } = options;
  const chain = pool.options.interceptors ?? [];
  return (args) => {
    const traits = pool.commands.get(key);
    const call: OutgoingCall = {
      command,
      args: traits?.receives ? [primed(args[0]), ...args.slice(1)] : args,
      timeout,
      signal,
      metadata,
    };
    const send = (final: OutgoingCall): unknown => {
      if (traits?.yields) return streamOf(pool, final, sentName, traits.receives);
      return traits?.receives ? onlyItemOf(streamOf(pool, final, sentName, true)) : callOnce(pool, final, sentName);
    };
    if (traits?.yields) return chain.length === 0 ? send(call) : eachOf(() => intercept(chain, call, send));
    const result = (chain.length === 0 ? send(call) : intercept(chain, call, send)) as Promise<unknown>;
    return traits === undefined ? alsoIterable(result) : result;
  };
}

/** A command that the server did not list may be a stream. Called plainly, one answers with all its items, or an error. */
function alsoIterable(result: Promise<unknown>): unknown {
  let items: AsyncGenerator<unknown, void> | undefined;
  const iterate = (): AsyncGenerator<unknown, void> => {
    result.catch(ignore);
    items ??= eachOf(() => result);
    return items;
  };
  return Object.assign(result, {
    [Symbol.asyncIterator]: iterate,
    next: () => iterate().next(),
    return: () => iterate().return(),
  });
}

function nodeFor(view: View, name: string | undefined): unknown {
  const children = new Map<string, unknown>();
  let method: ((args: unknown[]) => unknown) | undefined;
  const get = (_: unknown, key: string | symbol): unknown => {
    if (typeof key === "string") {
      const known = children.get(key);
      if (known !== undefined || key === "then") return known;
      const full = name === undefined ? key : `${name}.${key}`;
      // Loggers and wrappers use these on whatever they are given, so they are commands only if the server says so.
      const usual = key === "toJSON" || (name !== undefined && (key === "call" || key === "apply" || key === "bind"));
      if (usual && !view.pool.commands.has(full.toUpperCase())) return Reflect.get(Function.prototype, key);
      children.set(key, nodeFor(view, full));
      return children.get(key);
    }
    if (key === NAME) return name;
    if (key === Symbol.toPrimitive) return () => `[respack ${name ?? "client"}]`;
    if (name !== undefined) return undefined;
    return key === VIEW ? view : key === Symbol.asyncDispose ? () => view.pool.close(CLOSE_GRACE_MS) : undefined;
  };
  if (name === undefined) return new Proxy({}, { get });
  return new Proxy(ignore.bind(undefined), {
    get,
    apply(_target, _self, args) {
      method ??= methodFor(view, name);
      return method(args);
    },
  });
}

function viewOf(client: unknown): View {
  const view = (client as { [VIEW]?: View } | undefined)?.[VIEW];
  if (view === undefined) throw new TypeError("This needs a client, as connect() gives.");
  return view;
}

/**
 * Connects to one server, or to several that serve the same app: `connect<typeof app>("redis://localhost:7777")`.
 * It rejects if none can be reached. After that the client reconnects by itself.
 */
export async function connect<Api = UntypedMethods>(
  url: string | URL | readonly (string | URL)[],
  options: ClientOptions = {},
): Promise<Client<Api>> {
  for (const name of ["connections", "connectTimeout", "maxReply"] as const) checkNumber(name, options[name], 1);
  for (const name of ["timeout", "retries", "keepAlive", "maxQueue", "queueTimeout"] as const)
    checkNumber(name, options[name], 0);
  const addresses = [url].flat().map((each) => parseAddress(each, options, 7777));
  if (addresses.length === 0) throw new TypeError("connect() needs at least one address.");
  const pool = new Pool(addresses, options);
  await pool.open();
  return nodeFor({ pool, options: { metadata: options.metadata } }, undefined) as Client<Api>;
}

/** The same client, on the same connections, with options for the calls made through it. Metadata adds to what it has. */
export function withOptions<C extends AsyncDisposable>(client: C, options: CallOptions): C {
  const { pool, options: before } = viewOf(client);
  checkNumber("timeout", options.timeout, 0);
  const timeout = options.timeout ?? before.timeout;
  const signal =
    options.signal && before.signal
      ? AbortSignal.any([options.signal, before.signal])
      : (options.signal ?? before.signal);
  const metadata = options.metadata ? { ...before.metadata, ...options.metadata } : before.metadata;
  return nodeFor({ pool, options: { timeout, signal, metadata } }, undefined) as C;
}

/**
 * A client on one new connection of its own, for per-connection state. Its calls run in order, and once the
 * connection is lost they fail. Close it when done; closing the client that it came from also does.
 */
export async function pin<C extends AsyncDisposable>(client: C): Promise<C> {
  const { pool, options } = viewOf(client);
  return nodeFor({ pool: await pool.pin(), options }, undefined) as C;
}

/** Stops the client's streams, gives its calls `timeout` milliseconds (default 5,000) to finish, and closes its connections. */
export async function close(client: AsyncDisposable, options: { timeout?: number } = {}): Promise<void> {
  checkNumber("timeout", options.timeout, 0);
  await viewOf(client).pool.close(options.timeout ?? CLOSE_GRACE_MS);
}

/**
 * Listens to channels, on a connection of its own, and resolves once the server has confirmed that. If the connection is lost
 * it subscribes again; what was published in between is missed.
 */
export async function subscribe(client: AsyncDisposable, topics: string | Topics): Promise<Subscription> {
  const { pool } = viewOf(client);
  const wanted = typeof topics === "string" ? { channels: [topics] } : topics;
  if (!wanted.channels?.length && !wanted.patterns?.length)
    throw new TypeError("subscribe() needs a channel or a pattern.");
  const { keepAlive = 10_000 } = pool.options;
  const open = (): Promise<RespConnection> =>
    pool.atAnyAddress((address) => RespConnection.at(address, { ...pool.options, timeout: keepAlive }));
  const subscriber: Subscriber = new Subscriber(open, wanted, keepAlive, () => pool.dependents.delete(subscriber));
  pool.dependents.add(subscriber);
  await subscriber.start();
  return subscriber;
}

/** Sends a message to a channel, and resolves with how many subscribers it had. */
export function publish(client: AsyncDisposable, channel: string, message: string | Uint8Array): Promise<number> {
  return new Promise((resolve, reject) => {
    const { pool, options } = viewOf(client);
    const onReply = (reply: RespValue): void =>
      reply.type === "integer"
        ? resolve(Number(reply.value))
        : reject(callError("PUBLISH", "BAD_REPLY", "the reply is no count"));
    const pending = new PendingCall("PUBLISH", bodyOf(["PUBLISH", channel, message]), undefined, onReply, reject);
    pending.limit(options.timeout ?? pool.options.timeout, options.signal);
    pool.submit(pending);
  });
}

/** Whether `error` is what a call of `method` declares under `code`. It narrows `error.data` to that code's type. */
export function isRpcError<Errors, Code extends keyof Errors & string>(
  error: unknown,
  method: { readonly "~errors"?: Errors },
  code: Code,
): error is DeclaredError<Errors, Code> {
  return error instanceof RpcError && error.code === code && error.command === (method as { [NAME]?: string })[NAME];
}
