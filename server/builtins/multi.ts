// MULTI, EXEC and DISCARD.

import { errorReply } from "../../protocol/errors.js";
import { Multi } from "../connection/multi.js";
import { Builtin, OK_REPLY } from "./builtin.js";

const TRAITS = { barrier: true, inMulti: "run", timeout: 0 } as const;

export const MULTI: Builtin = new Builtin("MULTI", "Starts a batch.", TRAITS, (call, _, { queue }) => {
  if (queue.multi !== undefined) throw errorReply.plain("MULTI calls can not be nested");
  queue.multi = new Multi(call.host);
  return OK_REPLY;
});

export const EXEC: Builtin = new Builtin("EXEC", "Runs the batch in order.", TRAITS, (call, _, { queue }) => {
  const multi = queue.closeMulti();
  if (multi === undefined) throw errorReply.plain("EXEC without MULTI");
  return multi.run(call);
});

export const DISCARD: Builtin = new Builtin("DISCARD", "Drops the batch.", TRAITS, (_call, _, { queue }) => {
  const multi = queue.closeMulti();
  if (multi === undefined) throw errorReply.plain("DISCARD without MULTI");
  multi.discard();
  return OK_REPLY;
});
