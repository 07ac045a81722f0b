// Joins a command's steps into one function, once, at start. Typed, raw and offloaded commands are all put together here.

import { errorReply } from "../../protocol/errors.js";
import { isThenable } from "../../protocol/maybe-async.js";
import type { Request } from "../../protocol/resp/request.js";
import type { Middleware } from "../define/context.js";
import { wrapperIn } from "../define/transactional.js";
import type { Args } from "../validation/arguments.js";
import type { Call } from "./call.js";
import { MiddlewareRun, resultOf } from "./middleware.js";
import { Transaction } from "./transaction.js";

/** What a run needs to know of its call. */
export interface Running {
  /** Whether the call has been given up. */
  readonly done: boolean;
}

/** The steps of a command, in the order in which they run. A step may give a native promise in place of its value. */
export interface Steps<C extends Running, Input> {
  /** Takes what the handler needs from the request, which is not valid after this returns. */
  read(call: C, request: Request): Input | Promise<Input>;
  /** With the wrappers that `transactional` has made. Only a `Call` can run these. */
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
  const handleAndCheck =
    steps.middleware.length === 0
      ? bare(steps)
      : (wrapped(steps as Steps<Running, Input>) as HandleAndCheck<Running, Input>);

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

/** The wrappers go outside all middleware, since outer middleware could replace a result that has been committed. */
function wrapped<Input>(steps: Steps<Call, Input>): HandleAndCheck<Call, Input> {
  const wrappers = steps.middleware.map(wrapperIn).filter((each) => each !== undefined);
  const inner = { ...steps, middleware: steps.middleware.filter((each) => wrapperIn(each) === undefined) };
  if (wrappers.length === 0) return behindMiddleware(inner);
  return (input, ctx, call) =>
    new Transaction(wrappers, call, ctx, steps.show(input, call), (watch) => {
      const watched = { ...inner, handle: () => watch(() => steps.handle(input, ctx, call)) };
      return (inner.middleware.length === 0 ? bare(watched) : behindMiddleware(watched))(input, ctx, call);
    }).start();
}

function behindMiddleware<Input>({ middleware, show, handle, check }: Steps<Call, Input>): HandleAndCheck<Call, Input> {
  const checkInScope = (result: unknown, call: Call): unknown =>
    call.scope?.runInAsyncScope(check, undefined, result, call);
  return (input, ctx, call) => {
    const handler = (): unknown => {
      // The call may have been answered while middleware was waiting.
      if (call.done) throw call.signal.reason ?? errorReply.cancelled("the call has been answered").asError();
      return handle(input, ctx, call);
    };
    const chain = new MiddlewareRun(middleware, call, ctx, show(input, call), handler);
    return chain.start().then(
      (passed) => {
        chain.errors = "stray";
        const result = resultOf(passed);
        return isThenable(result)
          ? Promise.resolve(result).then((known) => checkInScope(known, call))
          : checkInScope(result, call);
      },
      (error: unknown) => {
        chain.errors = "stray";
        throw error;
      },
    );
  };
}
