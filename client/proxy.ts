// The object on which every name is a command, and the way from a method call through the interceptors to the pool.

import { wireName } from "../protocol/resp/request.js";
import { streamOf } from "./calls/stream.js";
import { primed } from "./calls/stream-input.js";
import { callOnce } from "./calls/unary.js";
import type { Pool } from "./connections/pool.js";
import { ignore } from "./ignore.js";
import { type CallOptions, checkNumber, type Interceptor, type OutgoingCall } from "./options.js";

/** What stands behind a client. `withOptions` makes another view of the same pool. */
export interface View {
  pool: Pool;
  options: CallOptions;
}

export const CLOSE_GRACE_MS = 5000;

/**
 * These keys reveal a client's view and a method's name. They are symbols, so no command's name can collide with them.
 */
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
  const key = wireName(command);
  // Tino knows its commands in capitals only.
  const sentName = Buffer.from(key);
  const codec = pool.codecOf(command);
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
      if (traits?.yields) return streamOf(pool, final, sentName, codec, traits.receives);
      return traits?.receives
        ? onlyItemOf(streamOf(pool, final, sentName, codec, true))
        : callOnce(pool, final, sentName, codec);
    };
    if (traits?.yields) return chain.length === 0 ? send(call) : eachOf(() => intercept(chain, call, send));
    const result = (chain.length === 0 ? send(call) : intercept(chain, call, send)) as Promise<unknown>;
    return traits === undefined ? alsoIterable(result) : result;
  };
}

/**
 * Makes a call's promise iterable too, because a command that the server did not list may be a stream. A stream that is
 * called without RPC.ITER answers with all its items, or with an error.
 */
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
      // Loggers and wrappers call these names on any object. So these names are commands only if the server lists them.
      const usual = key === "toJSON" || (name !== undefined && (key === "call" || key === "apply" || key === "bind"));
      if (usual && !view.pool.commands.has(wireName(full))) return Reflect.get(Function.prototype, key);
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

export function viewOf(client: unknown): View {
  const view = (client as { [VIEW]?: View } | undefined)?.[VIEW];
  if (view === undefined) throw new TypeError("This needs a client, as connect() gives.");
  return view;
}

export function clientFor(view: View): unknown {
  return nodeFor(view, undefined);
}

/** The name of the command that a client's method calls. */
export function commandOf(method: unknown): string | undefined {
  return (method as { [NAME]?: string })[NAME];
}
