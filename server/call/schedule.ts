// Does what the scheduler says of a call: starts it, keeps it, or refuses it.

import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import type { OverloadReason } from "../../protocol/reasons.js";
import type { Request } from "../../protocol/resp/request.js";
import { type Origin, Scheduler, type Step } from "../overload/scheduler.js";
import type { Runtime } from "../runtime/runtime.js";
import { detached } from "../runtime/scope.js";
import type { Call } from "./call.js";
import { enter, start } from "./dispatch.js";

/** Starts a call or lets it wait, and says which. The request is not used after this returns. */
export function schedule(call: Call, request: Request, origin: Origin): Step {
  const { host, runtime } = call;
  const step = call.refusal !== undefined || call.route?.builtin ? "start" : host.scheduler.decide(call, origin);
  if (step === "expire") call.refusal = expired(call);
  else if (step !== "start" && call.phase !== "queued") call.refusal = runtime.memory.check(host.account);
  if (step === "start" || call.refusal !== undefined) start(call, request);
  else {
    enter(call, "queued", request);
    host.scheduler.enqueue(call, step as "turn" | "slot");
  }
  return step;
}

function expired({ runtime, caller }: Call): ErrorReply {
  runtime.counters.shed.expired++;
  return errorReply.deadline(caller.timeout);
}

const BOTTLENECKS = {
  "event-loop-busy": "the worker's event loop can run them",
  "pipeline-behind": "this connection's pipeline is answered",
  "concurrency-limit": "the command's concurrency limit lets them run",
  "threads-busy": "the offload threads can run them",
} satisfies Partial<Record<OverloadReason, string>>;

/** The refusal of a call that a queue sheds. */
export function shed({ runtime }: Call, reason: keyof typeof BOTTLENECKS, allowedMs: number): ErrorReply {
  const source = allowedMs === runtime.settings.maxLag ? "--max-lag" : "a third of its timeout";
  runtime.counters.shed.overloaded++;
  return errorReply.overloaded(
    reason,
    `calls come faster than ${BOTTLENECKS[reason]}, and this call may wait only ${Math.round(allowedMs)} ms (${source})`,
  );
}

export function schedulerOf({ load, settings, counters }: Runtime): Scheduler<Call> {
  const takeTurn = detached((): void => scheduler.takeTurn());
  const startKept = detached((call: Call): void => {
    call.startedAt = load.now;
    if (call.ordered) call.host.beginSlice();
    start(call, call.async?.request as Request);
    if (call.ordered && !call.done) call.host.wake();
  });
  const scheduler: Scheduler<Call> = new Scheduler<Call>(load, settings.maxLag, {
    requestTurn: (ms) => void (ms > 0 ? setTimeout(takeTurn, ms) : setImmediate(takeTurn)),
    keep(call, ticket) {
      call.asyncState().ticket = ticket;
    },
    release(call, step) {
      if (step === "expire") call.refusal = expired(call);
      else counters.waited(load.now - (call.async?.ticket?.queuedAt ?? call.arrivedAt));
      startKept(call);
    },
    shed(call, awaited, allowedMs) {
      call.refusal = shed(call, awaited === "turn" ? "event-loop-busy" : "concurrency-limit", allowedMs);
      start(call, call.async?.request as Request);
    },
  });
  return scheduler;
}
