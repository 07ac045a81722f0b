// What becomes of a call that has had to wait: it starts, or it is shed because starting it would help nobody.

import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import type { Backlog } from "../runtime/backlog.js";
import type { Call } from "./call.js";

/** The reply needs this long to reach the caller, whose clock also started before the call arrived. */
const TRAVEL_MS = 2;

/** The rest of its timeout is left for the call to run. */
const WAITING_SHARE = 0.6;

/** How long a call may wait in an overload. */
export function allowedWait({ caller, runtime }: Call): number {
  return Math.min(
    runtime.settings.maxLag || Number.POSITIVE_INFINITY,
    caller.timeout * WAITING_SHARE || Number.POSITIVE_INFINITY,
  );
}

export function shed(call: Call): ErrorReply {
  const { maxLag } = call.runtime.settings;
  const allowed = allowedWait(call);
  call.runtime.counters.shed.overloaded++;
  return errorReply.overloaded(
    `calls come faster than the worker can serve them, and this call may wait only ${Math.round(allowed)} ms (${allowed === maxLag ? "--max-lag" : "by its timeout"})`,
  );
}

/** Gives the refusal of a call whose turn has come, if it should not start. `expectedMs` is the least that it would take. */
export function checkWait(call: Call, backlog: Backlog | undefined, expectedMs: number): ErrorReply | undefined {
  const { load, counters } = call.runtime;
  const { arrivedAt, caller } = call;
  const waited = load.now - arrivedAt;
  const allowed = allowedWait(call);
  if (waited > allowed && backlog?.cameInOverload(arrivedAt, allowed / 2)) return shed(call);
  // What a command takes may depend on its arguments, so a call is never expected to need more than half of its timeout.
  if (load.now + Math.min(expectedMs, caller.timeout / 2) + TRAVEL_MS > caller.deadline && waited > TRAVEL_MS) {
    counters.shed.expired++;
    if (load.now >= caller.deadline) return errorReply.deadline(caller.timeout);
    return errorReply.overloaded(`after a wait of ${Math.round(waited)} ms, the call could not have finished in time`);
  }
  counters.waited(waited);
  return undefined;
}
