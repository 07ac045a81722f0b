// Runs a chain of middleware around a handler.

import type { Middleware, Next, Passed } from "../define/context.js";
import type { Args } from "../validation/arguments.js";

export async function runMiddleware(
  chain: readonly Middleware<never>[],
  ctx: object,
  args: Args,
  handler: () => unknown,
): Promise<unknown> {
  const step = async (index: number): Promise<Passed> => {
    if (index === chain.length) return { result: await handler() };
    const next = (values?: object): Promise<Passed> => {
      // Defined rather than assigned, since a value may stand in for one of the context's getters.
      if (values !== undefined) Object.defineProperties(ctx, Object.getOwnPropertyDescriptors(values));
      const rest = step(index + 1);
      // Middleware that forgets to await this must fail its own call, not the process.
      rest.catch(() => {});
      return rest;
    };
    const passed = await chain[index](ctx as never, next as Next, args);
    if (typeof passed === "object" && passed !== null && "result" in passed) return passed;
    throw new TypeError("middleware must return what next() gave, or { result }");
  };
  return (await step(0)).result;
}
