// Uses the declarations that were new in 0.2 and have changed since, as 0.2 allowed.

import pino, { type Logger } from "pino";
import { command, type HookContext, type ThreadContext } from "respack";

export const given: HookContext["log"] = pino();
export const givenChild: HookContext["log"] = pino().child({ part: "a" });
export const taken = ({ log }: HookContext): Logger[] => [log, log.child({}), log.child({}, { level: "warn" })];

const length = (_: object, ctx: ThreadContext & { readonly resources: { model: string } }) =>
  ctx.resources.model.length;
export const offloaded = command()
  .offload(() => ({ model: "small" }))
  .run(length);
