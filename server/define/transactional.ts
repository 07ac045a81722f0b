// transactional(): a wrapper around all that can make a call fail, so that it commits only what the caller is told of.

import type { Context, Middleware } from "./context.js";

/** What `run()` resolves to. A wrapper returns it, so that the values that it gave to `run` are typed in the handler. */
export interface Ran<Added = unknown> {
  readonly "~added"?: Added;
}

/** Runs around the middleware, the handler, and the checking and encoding of the result. */
export type Wrapper<Ctx = Context, Added = unknown> = (
  ctx: Ctx,
  run: <Values extends object = object>(values?: Values) => Promise<Ran<Values>>,
  args: Readonly<Record<string, unknown>>,
  // biome-ignore lint/suspicious/noConfusingVoidType: a wrapper that adds nothing to the context need return nothing
) => PromiseLike<Ran<Added> | void>;

/**
 * Makes a wrapper for `.use()`. `run(values)` rejects if the call fails, is cancelled or is past its deadline, and never settles
 * while the handler runs. The wrapper runs outside all middleware, and so does not see what middleware adds to the context.
 */
export function transactional<Ctx = Context, Added = unknown>(wrapper: Wrapper<Ctx, Added>): Middleware<Ctx, Added> {
  if (typeof wrapper !== "function") throw new TypeError("transactional() takes a function: (ctx, run) => ...");
  const misused = (): never => {
    throw new TypeError("what transactional() gives goes into .use() as it is, and cannot be called");
  };
  return Object.assign(misused, { "~transactional": wrapper });
}

/** The wrapper that an entry of a `use` list stands for, unless the entry is plain middleware. */
export function wrapperIn(entry: Middleware<never>): Wrapper<object> | KeyedWrapper | undefined {
  return (entry as { "~transactional"?: Wrapper<object> })?.["~transactional"];
}

/** What a wrapper that keeps idempotency keys is told of a call that has a key. Replies are msgpack, whatever the caller speaks. */
export interface KeyedCall {
  readonly key: string;
  /** A digest of the arguments as they were sent. */
  readonly sent: Uint8Array;
  /** The reply of the run that has just succeeded. */
  reply(): Uint8Array;
  /** Answers the call with an earlier reply, in place of a run. */
  replay(reply: Uint8Array): void;
}

export type KeyedWrapper = ((
  ...given: [...Parameters<Wrapper<object>>, KeyedCall | undefined]
) => PromiseLike<unknown>) & {
  /** The name of the plugin that the wrapper belongs to. */
  readonly keeper?: string;
};

/** The plugins whose wrappers in a `use` list keep idempotency keys. */
export function keepersIn(use: readonly Middleware<never>[]): string[] {
  return use.flatMap((entry) => (wrapperIn(entry) as KeyedWrapper | undefined)?.keeper ?? []);
}
