// The order of one connection's calls: which may start, and when each reply may be written.

import { Writer } from "../../protocol/bytes/writer.js";
import { ChurnMap } from "../../protocol/collections/churn-map.js";
import { Fifo } from "../../protocol/collections/fifo.js";
import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import { CALL_BYTES, type Call, queuedSize, type ReplyTarget } from "../call/call.js";
import { abort, armDeadline, start } from "../call/dispatch.js";
import type { Connection } from "./connection.js";

const REPLY_FRAME = Buffer.from(">3\r\n+reply\r\n");

export class CallOrder implements ReplyTarget {
  /** The memory of the calls that wait for their turn to start, or to be answered. */
  queuedBytes = 0;
  /** Calls that have not started, because an earlier one has not finished. */
  private readonly queued: Fifo<Call> = new Fifo();
  /** Calls that have started, in the order in which they must be answered. */
  private readonly started: Fifo<Call> = new Fifo();
  /** Whether the started calls are all concurrent. */
  private overlapping = false;
  private tagged: ChurnMap<number, Call> | undefined = undefined;
  private earlyBytes = 0;
  /** Calls whose results wait until less is unsent, each with what answers it. */
  private deferred: Map<Call, () => void> | undefined = undefined;

  constructor(private readonly connection: Connection) {}

  get idle(): boolean {
    return this.queued.length === 0 && this.started.length === 0 && !this.tagged?.size;
  }

  get hasReady(): boolean {
    return this.queued.length > 0 && this.mayStart(this.queued.first as Call);
  }

  findTagged(id: number): Call | undefined {
    return this.tagged?.get(id);
  }

  /** Starts a call, or queues it. The request is not used after this returns. */
  submit(call: Call, request: Request): void {
    if (call.id >= 0 ? !call.options?.ordered : this.isCancel(call)) {
      start(call, request);
    } else if (this.queued.length === 0 && this.mayStart(call)) {
      this.begin(call, request);
    } else {
      this.enqueue(call, request);
    }
    if (call.id >= 0 && !call.done) {
      this.tagged ??= new ChurnMap();
      this.tagged.set(call.id, call);
    }
  }

  /** RPC.CANCEL has no reply, and so needs no turn. */
  private isCancel(call: Call): boolean {
    return call.route?.name === "RPC.CANCEL" && call.refusal === undefined && this.connection.multi === undefined;
  }

  private mayStart(call: Call): boolean {
    return this.started.length === 0 || (this.overlapping && call.route?.concurrent === true);
  }

  private begin(call: Call, request: Request): void {
    const { multi } = this.connection;
    if (multi !== undefined && call.id < 0) multi.intercept(call, request);
    start(call, request);
    if (call.done && call.async?.early === undefined) return;
    this.overlapping = call.route?.concurrent === true;
    this.started.push(call);
  }

  private enqueue(call: Call, request: Request): void {
    call.refusal ??= this.connection.service.checkMemory(this.connection, 0);
    if (call.refusal === undefined) call.asyncState().request = request.keep();
    this.account(queuedSize(call.async?.request));
    if (call.options?.timeout !== undefined) armDeadline(call, call.options.timeout);
    this.queued.push(call);
  }

  private account(bytes: number): void {
    this.queuedBytes += bytes;
    this.connection.hold(bytes);
  }

  private accountEarly(reply: Writer, sign: 1 | -1): void {
    this.earlyBytes += sign * reply.bytes.length;
    this.account(sign * (CALL_BYTES + reply.bytes.length));
  }

  /** Starts the first queued call, which `hasReady` has found ready. */
  startReady(): void {
    const call = this.queued.shift() as Call;
    const waiting = call.asyncState();
    const request = waiting.request as Request;
    this.account(-queuedSize(request));
    waiting.request = undefined;
    clearTimeout(waiting.timer);
    // The caller's own timeout has been running since the call came, and the command's starts now.
    const { now } = this.connection.service;
    if (call.options?.timeout !== undefined)
      call.options.timeout = Math.max(1, Math.round(call.options.timeout - (now - call.startedAt)));
    call.startedAt = now;
    if (!call.done) this.begin(call, request);
  }

  private isEarly(call: Call): boolean {
    return call.id < 0 && this.started.length > 0 && this.started.first !== call && !this.isCancel(call);
  }

  /** Whether so much is unsent that a result had better stay a value for now. Many calls may share one large value. */
  isBackedUp(call: Call): boolean {
    const { transport, service } = this.connection;
    return (
      transport.unsent > service.settings.maxUnsent ||
      (this.earlyBytes > service.settings.maxUnsent && this.isEarly(call))
    );
  }

  defer(call: Call, answer: () => void): void {
    this.deferred ??= new Map();
    this.deferred.set(call, answer);
  }

  answerDeferred(): void {
    const { deferred, connection } = this;
    if (deferred === undefined) return;
    for (let before = -1; deferred.size !== before; ) {
      before = deferred.size;
      for (const [call, answer] of deferred) {
        if (!call.done && connection.transport.unsent > connection.service.settings.maxUnsent) return;
        if (!call.done && this.isBackedUp(call)) continue;
        deferred.delete(call);
        answer();
        connection.flush();
      }
    }
    if (deferred.size === 0) this.deferred = undefined;
  }

  beginReply(call: Call): Writer {
    const { out } = this.connection;
    if (call.id >= 0) {
      out.append(REPLY_FRAME);
      out.header(58, call.id);
    } else if (this.isEarly(call)) {
      const early = new Writer();
      call.asyncState().early = early;
      return early;
    }
    return out;
  }

  endReply(call: Call): void {
    if (call.async === undefined) return;
    if (call.id >= 0) this.tagged?.delete(call.id);
    if (call.async.early !== undefined) this.accountEarly(call.async.early, 1);
    while (this.started.first?.done) {
      const waiting = (this.started.shift() as Call).asyncState();
      if (waiting.early === undefined) continue;
      this.connection.out.append(waiting.early.bytes, 0, waiting.early.at);
      this.accountEarly(waiting.early, -1);
      waiting.early.release();
    }
    this.connection.wake();
  }

  abortTagged(why: ErrorReply): void {
    for (const call of this.tagged?.toArray() ?? []) abort(call, why);
  }

  /** Gives up every call. Those that have not started are told so. */
  abortAll(why: ErrorReply): void {
    for (const call of this.queued.toArray()) call.refusal ??= errorReply.unavailable("the connection is closing");
    for (const call of this.started.toArray()) abort(call, why);
    while (this.hasReady) this.startReady();
    this.abortTagged(why);
  }
}
