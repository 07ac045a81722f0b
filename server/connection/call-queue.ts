// Decides when each of a connection's calls may start. An ordered call waits until the calls before it have finished.

import { Fifo } from "../../protocol/collections/fifo.js";
import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import { rewriteRequest } from "../../protocol/resp/rewrite-request.js";
import type { Call } from "../call/call.js";
import { expireAt, start } from "../call/dispatch.js";
import { keepWaiting, type Scheduler } from "../call/scheduler.js";
import { checkWait } from "../call/waiting.js";
import { type Account, queuedSize } from "../runtime/memory.js";
import type { Arrivals } from "./arrivals.js";
import type { Multi } from "./multi.js";
import type { Outbox } from "./outbox.js";

/** A deeper pipeline of concurrent calls is slowed down, so that it does not use up --max-calls. */
const MOST_OVERLAPPING = 1024;

export class CallQueue {
  /** The MULTI that is open. It takes the plain calls when their turn comes. */
  multi: Multi | undefined = undefined;
  /** Set while the connection is behind with its input. */
  arrivals: Arrivals | undefined = undefined;
  private readonly waiting: Fifo<Call> = new Fifo();
  /** Whether the ordered calls that have started are all concurrent. */
  private overlapping = false;

  constructor(
    private readonly outbox: Outbox,
    private readonly account: Account,
    private readonly scheduler: Scheduler,
    /** Runs the connection's read loop again. */
    private readonly wake: () => void,
  ) {}

  get empty(): boolean {
    return this.waiting.length === 0;
  }

  /** Whether the first waiting call may start. */
  get hasReady(): boolean {
    return this.waiting.length > 0 && this.mayStart(this.waiting.first as Call);
  }

  /** Starts a call, or queues it. `hasFollowers` says whether more input waits. The request is not used after this returns. */
  submit(call: Call, request: Request, hasFollowers: boolean): void {
    // Only a call that really gets no reply can skip its turn. A refusal is a reply, and MULTI refuses such calls.
    const getsNoReply =
      call.route?.noReply && !call.multiplexed && call.refusal === undefined && this.multi === undefined;
    if (getsNoReply) call.ordered = false;
    if (!call.ordered) this.scheduleUnordered(call, request);
    else if (this.waiting.length > 0 || !this.mayStart(call)) this.enqueue(call, request);
    else if (
      hasFollowers ||
      this.arrivals !== undefined ||
      this.multi !== undefined ||
      this.outbox.owedOrderedReplies > 0
    )
      this.startInPipeline(call, request);
    else this.scheduleOrdered(call, request);
    if (call.multiplexed && !call.done) this.outbox.expectMultiplexed(call);
  }

  private mayStart(call: Call): boolean {
    if (call.async?.permission !== undefined && call.refusal === undefined) return false;
    const owed = this.outbox.owedOrderedReplies;
    return owed === 0 || (this.overlapping && call.route?.concurrent === true && owed < MOST_OVERLAPPING);
  }

  private scheduleUnordered(call: Call, request: Request): void {
    const permission = call.async?.permission;
    if (permission !== undefined) call.refusal ??= call.runtime.memory.check(call.host.account);
    if (permission === undefined || call.refusal !== undefined) {
      this.scheduler.submit(call, request, this.account, this.arrivals !== undefined);
      return;
    }
    const waiting = keepWaiting(call, request, this.account);
    void permission.then(() => this.scheduler.resume(waiting));
  }

  /** A plain call that is in no pipeline takes its turn among the calls of all connections. */
  private scheduleOrdered(call: Call, request: Request): void {
    const started = this.scheduler.submit(call, request, this.account);
    if (call.done) return;
    this.overlapping = started && call.route?.concurrent === true;
    this.outbox.expectOrdered(call);
  }

  private startInPipeline(call: Call, request: Request): void {
    if (this.multi !== undefined && !call.multiplexed) this.multi.intercept(call, request);
    else if (this.arrivals !== undefined || call.caller.timeout > 0) this.checkWait(call, request);
    start(call, request);
    // A concurrent call may have finished before an earlier call. Its reply then waits, and so needs a place too.
    if (call.done && call.async?.earlyReply === undefined) return;
    this.overlapping = call.route?.concurrent === true;
    this.outbox.expectOrdered(call);
  }

  private checkWait(call: Call, request: Request): void {
    if (call.refusal !== undefined || call.route?.builtin) return;
    call.refusal = checkWait(call, this.arrivals?.backlog, 0);
    if (call.refusal === undefined) this.arrivals?.backlog.served(call.runtime.load.now, request.size);
  }

  private enqueue(call: Call, request: Request): void {
    call.refusal ??= call.runtime.memory.check(call.host.account);
    if (call.refusal === undefined) call.asyncState().request = request.keep();
    this.account.add(queuedSize(call.async?.request));
    // The caller's own timeout runs while the call waits. The command's timeout begins when the call starts.
    expireAt(call, call.caller.deadline);
    this.waiting.push(call);
    void call.async?.permission?.then(this.wake);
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
    if (!call.done) this.startInPipeline(call, request);
  }

  /**
   * Forgets the calls that wait for their turn, and gives their requests as bytes again. A call that has been refused has no
   * request any more, so it stays, and so do the calls before it.
   */
  withdraw(): Buffer[] {
    const requests: Buffer[] = [];
    for (let call = this.waiting.last; call?.async?.request && !call.done; call = this.waiting.last) {
      const { deadlines, settings } = call.runtime;
      const bytes = rewriteRequest(call.async.request, settings.maxInline);
      if (bytes === undefined) break;
      requests.push(bytes);
      this.waiting.pop();
      this.account.add(-queuedSize(call.async.request));
      deadlines.clear(call.async);
      this.outbox.forget(call);
      call.done = true;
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
    for (const call of this.waiting.toArray()) call.refusal ??= errorReply.unavailable("the connection is closing");
    this.outbox.abortOrdered(why);
    while (this.hasReady) this.startReady();
    this.outbox.abortMultiplexed(why);
  }
}
