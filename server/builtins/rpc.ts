// The built-ins that wrap a call, and the one that cancels a call.

import { errorReply } from "../../protocol/errors.js";
import { abort } from "../call/dispatch.js";
import { Encoded, type RouteTraits } from "../call/route.js";
import { Builtin, OK_REPLY } from "./builtin.js";

const NO_REPLY = new Encoded(Buffer.alloc(0));

// Admission steps inside a wrapper, so the wrapper itself never runs.
const wrapper = (syntax: string, summary: string, wraps: RouteTraits["wraps"]): Builtin =>
  new Builtin(syntax, summary, { inMulti: "refuse", wraps }, () => null);

export const JSON_WRAPPER: Builtin = wrapper(
  "JSON command [argument...]",
  "Calls a command with JSON arguments, and answers in JSON.",
  "json",
);

export const RPC_CALL: Builtin = wrapper(
  "RPC.CALL id options command [argument...]",
  "Runs a call at once, and answers by a push frame.",
  "multiplex",
);

export const RPC_WITH: Builtin = wrapper(
  "RPC.WITH options command [argument...]",
  "Runs a call with a timeout, metadata or a trace, and answers in order.",
  "options",
);

export const RPC_CANCEL: Builtin = new Builtin(
  "RPC.CANCEL id",
  "Cancels an RPC.CALL. Only that call is answered.",
  { inMulti: "refuse", mayBeMultiplexed: true, noReply: true },
  (call, request, { outbox }) => {
    const target = outbox.findMultiplexed(request.natural(call.firstArgument));
    if (target !== undefined) abort(target, errorReply.cancelled("the caller cancelled the call"));
    return call.multiplexed ? OK_REPLY : NO_REPLY;
  },
);
