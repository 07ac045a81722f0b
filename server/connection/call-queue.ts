// Keeps the order of a connection's calls. An ordered call waits until the calls before it have finished.

import { LinkedList } from "../../protocol/collections/linked-list.js";
import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import { rewriteRequest } from "../../protocol/resp/rewrite-request.js";
import type { Call } from "../call/call.js";
import { enter } from "../call/dispatch.js";
import { schedule, shed } from "../call/schedule.js";
import { endTrace } from "../call/trace.js";
import type { Pipeline } from "../overload/pipeline.js";
import type { Multi } from "./multi.js";
import type { Outbox } from "./outbox.js";

/** A deeper pipeline of concurrent calls is slowed down, so that it does not use up --max-calls. */
const MOST_OVERLAPPING = 1024;

export class CallQueue {
  /** The MULTI that is open. It takes the plain calls when their turn comes. */
  multi: Multi | undefined = undefined;
  /** Set while the connection is behind with its input. */
  pipeline: Pipeline | undefined = undefined;
  private readonly waiting: LinkedList<Call> = new LinkedList();
  /** Whether the ordered calls that have started are all concurrent. */
  private overlapping = false;
  /** The latest ordered call that had to wait for the event loop. */
  private turnSeeker: Call | undefined = undefined;

  constructor(
    private readonly outbox: Outbox,
    /** Gives how many bytes wait to be parsed. */
    private readonly unparsed: () => number,
  ) {}

  get empty(): boolean {
    return this.waiting.length === 0;
  }

  /** Whether the first waiting call may start. */
  get hasReady(): boolean {
    const call = this.waiting.head?.item;
    return call !== undefined && (call.phase === "queued" || call.refusal !== undefined) && this.mayStart(call);
  }

  /** Whether a plain call waits for the event loop. The calls behind it are cheaper to keep as bytes. */
  get awaitsTurn(): boolean {
    return this.turnSeeker?.phase === "queued" && !this.turnSeeker.multiplexed;
  }

  /** Starts a call, or queues it. The request is not used after this returns. */
  submit(call: Call, request: Request): void {
    // Only a call that really gets no reply can skip its turn. A refusal is a reply, and MULTI refuses such calls.
    const getsNoReply =
      call.route?.noReply && !call.multiplexed && call.refusal === undefined && this.multi === undefined;
    if (getsNoReply) call.ordered = false;
    const permission = call.refusal === undefined ? call.async?.permission : undefined;
    if (!call.ordered) this.submitUnordered(call, request, permission);
    else if (permission !== undefined || !this.empty || !this.mayStart(call)) this.enqueue(call, request, permission);
    else this.startOrdered(call, request);
    if (call.multiplexed && !call.done) this.outbox.expectMultiplexed(call);
  }

  private mayStart(call: Call): boolean {
    const owed = this.outbox.owedOrderedReplies;
    if (owed === 0) return true;
    const mayOverlap = this.overlapping && call.route?.concurrent === true && owed < MOST_OVERLAPPING;
    return mayOverlap && this.turnSeeker?.phase !== "queued";
  }

  private submitUnordered(call: Call, request: Request, permission: Promise<void> | undefined): void {
    if (permission !== undefined) call.refusal = call.runtime.memory.check(call.host.account);
    if (permission === undefined || call.refusal !== undefined) {
      schedule(call, request, this.pipeline === undefined ? "socket" : "behind");
      return;
    }
    enter(call, "authorizing", request);
    void permission.then(() => {
      if (call.done) return;
      call.startedAt = call.runtime.load.readClock();
      schedule(call, call.async?.request as Request, "socket");
    });
  }

  private enqueue(call: Call, request: Request, permission: Promise<void> | undefined): void {
    call.refusal ??= call.runtime.memory.check(call.host.account);
    // A plain call can be answered only in its turn, so its deadline is looked at then.
    const due = call.multiplexed ? call.caller.deadline : Number.POSITIVE_INFINITY;
    enter(call, permission === undefined ? "queued" : "authorizing", request, due);
    call.asyncState().link = this.waiting.push(call);
    const onMissed = (): void => this.missed(call);
    if (permission === undefined && call.caller.timeout > 0) call.asyncState().onMissed = onMissed;
    void permission?.then(() => {
      if (call.phase === "authorizing") enter(call, "queued", undefined, due);
      call.host.wake();
    });
  }

  private missed({ phase, startedAt, arrivedAt, caller, runtime }: Call): void {
    const now = runtime.load.readClock();
    this.pipeline?.missed(now, (phase === "queued" ? now : startedAt) - arrivedAt, caller.timeout);
  }

  /** Starts the first waiting call, which `hasReady` has found ready. */
  startReady(): void {
    const call = this.waiting.head?.item as Call;
    const { link, request } = call.asyncState();
    link?.leave();
    call.startedAt = call.runtime.load.now;
    this.startOrdered(call, request as Request);
  }

  private startOrdered(call: Call, request: Request): void {
    if (this.multi !== undefined && !call.multiplexed) this.multi.intercept(call, request);
    else if (this.pipeline !== undefined && call.refusal === undefined && !call.route?.builtin)
      call.refusal = this.checkBacklog(call, request, this.pipeline);
    const step = schedule(call, request, "socket");
    if (this.pipeline !== undefined && step === "start" && call.refusal === undefined && !call.route?.builtin)
      call.runtime.counters.waited(call.startedAt - call.arrivedAt);
    // A concurrent call may have finished before an earlier call. Its reply then waits, and so needs a place too.
    if (call.done && call.async?.earlyReply === undefined) return;
    this.turnSeeker = step === "turn" ? call : undefined;
    this.overlapping = call.route?.concurrent === true;
    this.outbox.expectOrdered(call);
  }

  private checkBacklog(call: Call, { size }: Request, pipeline: Pipeline): ErrorReply | undefined {
    const { now } = call.runtime.load;
    const length = this.waiting.length + pipeline.callsIn(this.unparsed(), size);
    const allowedMs = pipeline.take(now, now - call.arrivedAt, call.caller.timeout, length);
    return allowedMs === undefined ? undefined : shed(call, "pipeline-behind", allowedMs);
  }

  /**
   * Forgets the calls that wait for their turn, and gives their requests as bytes again. A call that has been refused has no
   * request any more, so it stays, and so do the calls before it.
   */
  withdraw(): Buffer[] {
    const requests: Buffer[] = [];
    for (let call = this.waiting.tail?.item; call?.async?.request; call = this.waiting.tail?.item) {
      const bytes = rewriteRequest(call.async.request, call.runtime.settings.maxInline);
      if (bytes === undefined) break;
      requests.push(bytes);
      this.outbox.forget(call);
      enter(call, "done");
      endTrace(call, "UNAVAILABLE");
    }
    return requests.reverse();
  }

  /** Takes the open MULTI away, so that later calls run again. */
  closeMulti(): Multi | undefined {
    const { multi } = this;
    this.multi = undefined;
    return multi;
  }

  /** Gives up every call. The calls that have not started are answered that they did not run. */
  abortAll(why: ErrorReply): void {
    for (const call of this.waiting)
      call.refusal ??= errorReply.unavailable("worker-stopping", "the connection is closing");
    this.outbox.abortOrdered(why);
    while (this.hasReady) this.startReady();
    this.outbox.abortMultiplexed(why);
  }
}
