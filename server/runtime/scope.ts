// Async contexts: what an AsyncLocalStorage holds, and so also which span is active.

import { AsyncResource } from "node:async_hooks";

export type Scope = AsyncResource;

/** A copy of the context that is active now. What `enterWith` puts into a scope does not get out of it. */
export const currentScope = (): Scope => new AsyncResource("respack");

/**
 * Makes `work` run in a copy of the context that is active now, whoever calls it later. This is for work that one call may
 * set off, and that then serves other calls.
 */
export function detached<Args extends unknown[], Result>(work: (...args: Args) => Result): (...args: Args) => Result {
  const home = currentScope();
  return (...args) => home.runInAsyncScope(currentScope).runInAsyncScope(work, undefined, ...args);
}
