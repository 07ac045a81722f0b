// Runs a chain of middleware around a handler, with as few promises as its behaviour allows.

import { isThenable } from "../../protocol/maybe-async.js";
import type { Middleware, Next, Passed } from "../define/context.js";
import { currentScope } from "../runtime/scope.js";
import type { Args } from "../validation/arguments.js";
import type { Call } from "./call.js";
import { noteLateFailure } from "./failure.js";

const ignore = (): void => {};
const toPassed = (result: unknown): Passed => ({ result });
const isPassed = (value: unknown): value is Passed => typeof value === "object" && value !== null && "result" in value;

export function resultOf(passed: unknown): unknown {
  if (isPassed(passed)) return passed.result;
  throw new TypeError("middleware must return what next() gave, or { result }");
}

/** Middleware that forgets to await `next()` must fail its own call, and not the process. So a rejection counts as handled. */
function rejected(error: unknown): Promise<never> {
  const promise = Promise.reject(error);
  promise.catch(ignore);
  return promise;
}

function checked(passed: unknown): Passed {
  resultOf(passed);
  return passed as Passed;
}

/** Whether assigning each value gives what defining it would. A getter, for one, must stay a getter. */
function mayBeAssigned(values: object): boolean {
  for (const key of Object.getOwnPropertyNames(values))
    if (key === "signal" || key === "__proto__" || !Object.getOwnPropertyDescriptor(values, key)?.writable)
      return false;
  return true;
}

/** One call's way through the chain. */
export class MiddlewareRun {
  /** What `next()` gave last. Middleware that returns this as it is needs no check. */
  private latest: Promise<Passed> | undefined = undefined;
  private onlyAssigned = true;
  /** Whether an error can still reach the call's answer through the chain. Of the errors that cannot, the first is told of. */
  errors: "pass" | "stray" | "told" = "pass";

  constructor(
    private readonly chain: readonly Middleware<never>[],
    private readonly call: Call,
    private readonly ctx: object,
    private readonly args: Args,
    private readonly handler: () => unknown,
  ) {}

  /** Resolves to what the outermost middleware returned, for `resultOf`. */
  start(): Promise<unknown> {
    try {
      // In a scope of its own, so that what `enterWith` puts into an AsyncLocalStorage does not reach the connection's next call.
      this.call.scope = currentScope();
      return Promise.resolve(this.call.scope.runInAsyncScope(this.enter, this, 0));
    } catch (error) {
      return Promise.reject(error);
    }
  }

  private enter(index: number): unknown {
    const next = (values?: object): Promise<Passed> => {
      if (values !== undefined) this.add(values);
      this.call.scope = currentScope();
      this.latest = this.step(index + 1);
      return this.latest;
    };
    return this.chain[index](this.ctx as never, next as Next, this.args);
  }

  private step(index: number): Promise<Passed> {
    try {
      const isHandler = index === this.chain.length;
      const given = isHandler ? this.handler() : this.enter(index);
      if (!isHandler && given !== undefined && given === this.latest) return this.latest;
      const convert = isHandler ? toPassed : checked;
      return isThenable(given) ? this.thenHandled(given, convert) : Promise.resolve(convert(given));
    } catch (error) {
      this.failed(error);
      return rejected(error);
    }
  }

  /** Like `then`, but its rejection counts as handled. Only a call that fails pays for that. */
  private thenHandled(given: PromiseLike<unknown>, convert: (value: unknown) => Passed): Promise<Passed> {
    const fail = (error: unknown): never => {
      promise.catch(ignore);
      this.failed(error);
      throw error;
    };
    const promise: Promise<Passed> = Promise.resolve(given).then((value) => {
      try {
        return convert(value);
      } catch (error) {
        return fail(error);
      }
    }, fail);
    return promise;
  }

  private failed(error: unknown): void {
    if (this.errors !== "stray") return;
    this.errors = "told";
    noteLateFailure(this.call, error);
  }

  /** Assigning a value is much quicker than defining it. */
  private add(values: object): void {
    this.onlyAssigned &&= mayBeAssigned(values);
    if (this.onlyAssigned) Object.assign(this.ctx, values);
    else Object.defineProperties(this.ctx, Object.getOwnPropertyDescriptors(values));
  }
}
