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
export function wrapperIn(entry: Middleware<never>): Wrapper<object> | undefined {
  return (entry as { "~transactional"?: Wrapper<object> })["~transactional"];
}
