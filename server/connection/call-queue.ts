// Decides when each of a connection's calls may start. An ordered call waits until the calls before it have finished.

import { Fifo } from "../../protocol/collections/fifo.js";
import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import type { Call } from "../call/call.js";
import { expireAt, start } from "../call/dispatch.js";
import { type Account, queuedSize } from "../runtime/memory.js";
import type { Multi } from "./multi.js";
import type { Outbox } from "./outbox.js";

export class CallQueue {
  /** The MULTI that is open. It takes the plain calls when their turn comes. */
  multi: Multi | undefined = undefined;
  private readonly waiting: Fifo<Call> = new Fifo();
  /** Whether the ordered calls that have started are all concurrent. */
  private overlapping = false;

  constructor(
    private readonly outbox: Outbox,
    private readonly account: Account,
  ) {}

  get empty(): boolean {
    return this.waiting.length === 0;
  }

  /** Whether the first waiting call may start. */
  get hasReady(): boolean {
    return this.waiting.length > 0 && this.mayStart(this.waiting.first as Call);
  }

  /** Starts a call, or queues it. The request is not used after this returns. */
  submit(call: Call, request: Request): void {
    // Only a call that really gets no reply can skip its turn. A refusal is a reply, and MULTI refuses such calls.
    const getsNoReply =
      call.route?.noReply && !call.multiplexed && call.refusal === undefined && this.multi === undefined;
    if (getsNoReply) call.ordered = false;
    if (!call.ordered) start(call, request);
    else if (this.waiting.length === 0 && this.mayStart(call)) this.startOrdered(call, request);
    else this.enqueue(call, request);
    if (call.multiplexed && !call.done) this.outbox.expectMultiplexed(call);
  }

  private mayStart(call: Call): boolean {
    return !this.outbox.owesOrderedReply || (this.overlapping && call.route?.concurrent === true);
  }

  private startOrdered(call: Call, request: Request): void {
    if (this.multi !== undefined && !call.multiplexed) this.multi.intercept(call, request);
    start(call, request);
    // A concurrent call may have finished before an earlier call. Its reply then waits, and so needs a place too.
    if (call.done && call.async?.earlyReply === undefined) return;
    this.overlapping = call.route?.concurrent === true;
    this.outbox.expectOrdered(call);
  }

  private enqueue(call: Call, request: Request): void {
    call.refusal ??= call.runtime.memory.check(call.host.account);
    if (call.refusal === undefined) call.asyncState().request = request.keep();
    this.account.add(queuedSize(call.async?.request));
    // The caller's own timeout runs while the call waits. The command's timeout begins when the call starts.
    expireAt(call, call.caller.deadline);
    this.waiting.push(call);
  }

  /** Starts the first waiting call, which `hasReady` has found ready. */
  startReady(): void {
    const call = this.waiting.shift() as Call;
    const { load, deadlines } = call.runtime;
    const state = call.asyncState();
    const request = state.request as Request;
    this.account.add(-queuedSize(request));
    state.request = undefined;
    deadlines.clear(state);
    call.startedAt = load.now;
    if (!call.done) this.startOrdered(call, request);
  }

  /** Takes the open MULTI away, so that later calls run again. */
  closeMulti(): Multi | undefined {
    const { multi } = this;
    this.multi = undefined;
    return multi;
  }

  /** Gives up every call. The calls that have not started are answered that they did not run. */
  abortAll(why: ErrorReply): void {
    for (const call of this.waiting.toArray()) call.refusal ??= errorReply.unavailable("the connection is closing");
    this.outbox.abortOrdered(why);
    while (this.hasReady) this.startReady();
    this.outbox.abortMultiplexed(why);
  }
}
