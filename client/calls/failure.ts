// What is added to a call's error on its way to the caller.

import { RpcError } from "../../protocol/errors.js";
import { markIfOutage } from "../../protocol/parent.js";
import { ignore } from "../ignore.js";
import type { CallOptions } from "../options.js";

/** Gives the error the stack of whoever awaits the code that calls this, and marks an outage for the parent's server. */
export function forCaller(error: unknown, { parent }: CallOptions): unknown {
  if (!(error instanceof RpcError)) return error;
  Error.captureStackTrace(error, forCaller);
  return parent === undefined ? error : markIfOutage(error);
}

/**
 * Resolving a call's promise with this rejects it. V8 can then follow that promise to the functions that await it, so a call
 * that succeeds pays nothing for the stack. The first step lets the two promises be joined before the stack is taken.
 */
export function rejection(error: unknown, call: CallOptions): Promise<never> {
  return Promise.resolve()
    .then(ignore)
    .then(() => {
      throw forCaller(error, call);
    });
}
