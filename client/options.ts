// What a typed client and its calls can be told.

import type { ContractTree } from "../contract/tree.js";
import type { Metadata } from "../server/define/context.js";
import type { ConnectionOptions } from "./resp/address.js";

/** What can be set for single calls, through `withOptions`. */
export interface CallOptions {
  /** Milliseconds until the call, or the whole stream, is given up. The handler's `ctx.signal` is aborted then. 0 means never. */
  timeout?: number;
  /** Cancels the call, here and in the handler. */
  signal?: AbortSignal;
  /** Reaches the handler as `ctx.metadata`. */
  metadata?: Metadata;
  /** A handler's `ctx`. The call gets its deadline, its cancellation, its trace, and the metadata that `forward` lists. */
  parent?: Parent;
  /** Calls with the same key run once, for a command that keeps keys. Any other command refuses the call. Default: a new key for each call. */
  idempotencyKey?: string;
}

/** The work on whose behalf a call is made. A handler's `ctx` is one, and a web server can make its own from a request. */
export interface Parent {
  /** When the work will be given up, comparable to `Date.now()`. */
  readonly deadline?: number | undefined;
  /** Aborted when the work is given up. */
  readonly signal?: AbortSignal;
  /** The keys that `forward` lists are sent on. A web server may give a request's headers, whose `traceparent` then counts too. */
  readonly metadata?: Readonly<Record<string, string | string[] | undefined>> | { get(key: string): unknown };
}

/** A call, as an interceptor sees it. */
export interface OutgoingCall extends CallOptions {
  /** The command's name, such as `account.whoami`. */
  command: string;
  /** For a command that receives a stream, the first is that stream. */
  args: readonly unknown[];
}

/** Runs around every call of a client. For a command that yields, `next` resolves to its async iterable. */
export type Interceptor = (call: OutgoingCall, next: (call: OutgoingCall) => Promise<unknown>) => Promise<unknown>;

/** The options of `connect`. Times are in milliseconds. */
export interface ClientOptions extends ConnectionOptions {
  /**
   * How many connections to keep to each server. With `"auto"` there is one, and one for each worker while calls queue up.
   * Default: `"auto"`, but a single connection if the app has connection state or hooks.
   */
  connections?: number | "auto";
  /** With false, the client speaks the plain wire, as Tino servers need: replies in order, no metadata, no cancelling. */
  multiplex?: boolean;
  /** The timeout of each call, but not of streams. Without one, a call is given up after 60 s, which the server is not told; 0 means never. */
  timeout?: number;
  /** Sent with every call. */
  metadata?: Metadata;
  /** The keys of a `parent`'s metadata that are sent on. No other key is. */
  forward?: readonly string[];
  /** With true, `connect` resolves at once and connects in the background. Calls wait for the connection. */
  lazy?: boolean;
  /** With true, a call fails at once while every address is known to be down, instead of waiting for `queueTimeout`. */
  failFast?: boolean;
  /** Outermost first. */
  interceptors?: readonly Interceptor[];
  /** How many times a call may be sent again, where that is safe. Default: 3, and 10 for a call with an idempotency key. */
  retries?: number;
  /** After this much silence the server is pinged, and after as much again the connection counts as lost. Default: 10,000; 0 never. */
  keepAlive?: number;
  /** How many calls may wait while there is no connection. Default: 10,000. */
  maxQueue?: number;
  /** How long a call may wait for a connection. Default: 10,000. */
  queueTimeout?: number;
}

/** The further options of `connect`, for a client that knows its contract. */
export interface ContractOptions<Tree = ContractTree> {
  /**
   * Types the client, and gives results the types of their schemas. `connect` rejects if the server would break this contract.
   * A needed login, a renamed argument and a command that is hidden from this caller do not count as that.
   */
  contract: Tree;
  /** With true, each result is validated again, and one that breaks its schema fails with `BAD_REPLY`. */
  validate?: boolean;
}

/** Throws for an option that is not a number from `least` up to what a timer can hold. */
export function checkNumber(name: string, value: number | undefined, least: number): void {
  if (value !== undefined && !(typeof value === "number" && value >= least && value < 2 ** 31)) {
    throw new RangeError(`The option ${name} must be a number from ${least} to ${2 ** 31 - 1}.`);
  }
}
