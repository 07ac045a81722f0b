// Joins a command's steps into one function, once, at start. Typed, raw and offloaded commands are all put together here.

import type { Request } from "../../protocol/resp/request.js";
import type { Middleware } from "../define/context.js";
import { isThenable } from "../runtime/maybe-async.js";
import type { Args } from "../validation/arguments.js";
import { MiddlewareRun, resultOf } from "./middleware.js";

/** What a run needs to know of its call. */
export interface Running {
  /** Whether the call has been given up. */
  readonly done: boolean;
  readonly signal?: AbortSignal;
}

/** The steps of a command, in the order in which they run. A step may give a native promise in place of its value. */
export interface Steps<C extends Running, Input> {
  /** Takes what the handler needs from the request, which is not valid after this returns. */
  read(call: C, request: Request): Input | Promise<Input>;
  middleware: readonly Middleware<never>[];
  /** Gives the arguments as middleware sees them. */
  show(input: Input, call: C): Args;
  handle(input: Input, ctx: object, call: C): unknown;
  /** Checks the result, which is no longer a promise, and gives what is to be written. */
  check(result: unknown, call: C): unknown;
  /** Throws what is to be sent in place of an error of the other steps. */
  rethrow: ((error: unknown) => unknown) | undefined;
}

/** Gives the checked result, or a native promise of it. */
export type Run<C> = (call: C, request: Request, ctx: object) => unknown;

/** A step that the command does not have is left out, and costs its calls nothing. */
export function composeRun<C extends Running, Input>(steps: Steps<C, Input>): Run<C> {
  const { read, rethrow } = steps;
  const handleAndCheck = steps.middleware.length === 0 ? bare(steps) : behindMiddleware(steps);

  const run: Run<C> = (call, request, ctx) => {
    const input = read(call, request);
    if (!(input instanceof Promise)) return handleAndCheck(input, ctx, call);
    return input.then((known) => (call.done ? undefined : handleAndCheck(known, ctx, call)));
  };
  if (rethrow === undefined) return run;

  return (call, request, ctx) => {
    try {
      const result = run(call, request, ctx);
      return result instanceof Promise ? result.catch(rethrow) : result;
    } catch (error) {
      return rethrow(error);
    }
  };
}

type HandleAndCheck<C, Input> = (input: Input, ctx: object, call: C) => unknown;

function bare<C extends Running, Input>({ handle, check }: Steps<C, Input>): HandleAndCheck<C, Input> {
  return (input, ctx, call) => {
    const result = handle(input, ctx, call);
    return isThenable(result) ? Promise.resolve(result).then((known) => check(known, call)) : check(result, call);
  };
}

function behindMiddleware<C extends Running, Input>({
  middleware,
  show,
  handle,
  check,
}: Steps<C, Input>): HandleAndCheck<C, Input> {
  return (input, ctx, call) => {
    const handler = (): unknown => {
      // The call may have been given up while middleware was waiting.
      if (call.done) throw call.signal?.reason;
      return handle(input, ctx, call);
    };
    return new MiddlewareRun(middleware, ctx, show(input, call), handler).start().then((passed) => {
      const result = resultOf(passed);
      return isThenable(result) ? Promise.resolve(result).then((known) => check(known, call)) : check(result, call);
    });
  };
}
