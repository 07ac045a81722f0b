// One connection's logic. It takes bytes and gives bytes, and knows no socket.

import { Writer } from "../../protocol/bytes/writer.js";
import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import { NOTHING, PARTIAL, RequestReader } from "../../protocol/resp/request-reader.js";
import { Call, MODEST_BYTES, SLICE_MS } from "../call/call.js";
import type { ConnectionContext } from "../define/app.js";
import type { ConnectionInfo } from "../define/context.js";
import { errorFields } from "../define/log.js";
import type { Topic } from "../pubsub/subscriptions.js";
import type { Service } from "../runtime/runtime.js";
import type { Cursor } from "../streams/cursor.js";
import { admit, checkSize } from "./admission.js";
import { CallOrder } from "./call-queue.js";
import type { Multi } from "./multi.js";

/** The way to the peer. */
export interface Transport {
  /** Sends the first `length` bytes. They may be overwritten once this returns. */
  send(bytes: Buffer, length: number): void;
  /** How many bytes wait to be sent. */
  readonly unsent: number;
  pause(): void;
  resume(): void;
  /** Closes in good order, once everything is sent. */
  end(): void;
  destroy(): void;
}

const FLUSH_BYTES = 256 << 10;
/** While parsing stands still, reading goes on up to here, so that a peer which hangs up is noticed. */
const READ_AHEAD = 16 << 10;

export class Connection {
  // What built-ins and handlers see.
  user: unknown = undefined;
  state: unknown = undefined;
  protocol: 2 | 3 = 2;
  name: Buffer | null = null;
  /** Whether arguments and replies are JSON, as for interactive redis-cli. */
  jsonByDefault = false;
  hasCalled = false;
  /** Whether it has used RPC.CALL, and so understands a drain frame. */
  multiplexed = false;
  failedLogins = 0;
  /** Whether `authenticate` has looked at the state, and so may have changed it. */
  loginSawState = false;
  multi: Multi | undefined = undefined;
  cursors: Map<number, Cursor> | undefined = undefined;
  topics: Set<Topic> | undefined = undefined;
  peerEnded = false;

  readonly out: Writer = new Writer();
  readonly order: CallOrder = new CallOrder(this);
  /** The memory that is accounted to this connection. */
  held = 0;
  /** The part of it that closing the connection would not free at once. */
  heldByHandlers = 0;
  /** When its last turn ended. */
  lastServed = 0;
  /** For how long input and output have made no progress. The service's sweep counts these up. */
  inputQuiet = 0;
  outputQuiet = 0;
  /** `finishing` reads no more and answers what it has; `ended` has answered everything. */
  phase: "open" | "finishing" | "ended" | "closed" = "open";

  private readonly reader: RequestReader;
  /** The call of a request that is still arriving, or whose permission is being checked. */
  private admitted: Call | undefined = undefined;
  /** Parsing waits until this is done. */
  private barrier: { done: boolean } | undefined = undefined;
  /** Whether work stopped for want of input, rather than being held up. */
  private starved = true;
  private paused = false;
  private working = false;
  private yielded = false;
  private flushDue = false;
  private sliceStart = 0;
  private buffered = 0;

  constructor(
    readonly service: Service,
    readonly transport: Transport,
    readonly info: ConnectionInfo,
  ) {
    this.reader = new RequestReader(service.settings.maxInline);
  }

  /** Whether a request or a large batch is half sent, and the server is waiting for the rest. */
  get awaitsInput(): boolean {
    return (
      this.phase === "open" &&
      this.starved &&
      (this.reader.midRequest || (this.multi !== undefined && this.held > MODEST_BYTES))
    );
  }

  /** Whether nothing that was received whole is unanswered, and no stream is open. */
  get idle(): boolean {
    return this.starved && this.order.idle && !this.cursors?.size;
  }

  hookContext(): ConnectionContext {
    const { resources, log, publish } = this.service.hookContext();
    return { connection: this.info, state: this.state, user: this.user, resources, log, publish };
  }

  hold(bytes: number): void {
    this.held += bytes;
    this.service.held += bytes;
  }

  /** Takes the first `length` bytes of `chunk`, which may be overwritten once this returns. */
  receive(chunk: Buffer, length: number): void {
    if (this.phase !== "open") return;
    const { service } = this;
    const now = service.readClock();
    service.counters.bytesIn += length;
    // Node reads a busy socket many times in a row, and those reads share one slice.
    if (service.lastServed !== this || now - this.lastServed > 0.1) this.sliceStart = now;
    this.inputQuiet = 0;
    this.reader.feed(chunk, length);
    this.turn(true);
  }

  /** The peer has sent its FIN. */
  receiveEnd(): void {
    this.peerEnded = true;
    this.abortStreams(errorReply.cancelled("the caller closed the connection"));
    this.wake();
  }

  /** The link has sent some of what waited. */
  sent(): void {
    this.outputQuiet = 0;
    this.wake();
  }

  /** The link is gone. */
  closed(): void {
    if (this.phase === "closed") return;
    this.phase = "closed";
    this.abortAll(errorReply.cancelled("the connection was lost"));
    this.multi?.discard();
    this.service.remove(this);
    this.wake();
  }

  /** Gives up what was started by RPC.CALL, RPC.ITER or SUBSCRIBE. */
  abortStreams(why: ErrorReply): void {
    this.order.abortTagged(why);
    for (const cursor of [...(this.cursors?.values() ?? [])]) cursor.stop(why);
    for (const topic of [...(this.topics ?? [])]) void this.service.subscriptions.leave(this, topic);
  }

  abortAll(why: ErrorReply): void {
    const { working } = this;
    this.working = true;
    this.order.abortAll(why);
    this.abortStreams(why);
    this.working = working;
  }

  /** Reads no more, answers what it has, and closes. `last` is sent as the final reply. */
  finish(last?: ErrorReply): void {
    if (this.phase !== "open") return;
    this.phase = "finishing";
    if (last !== undefined) {
      const call = new Call(this, this.order, undefined, false);
      call.refusal = last;
      this.order.submit(call, this.reader.request);
    }
    this.wake();
  }

  /** Holds parsing up until `promise` settles or the server's timeout passes. `error` is undefined if all went well. */
  waitFor<T>(promise: PromiseLike<T>, then: (value: T | undefined, error: unknown) => void): void {
    const barrier = { done: false };
    const { timeout } = this.service.settings;
    const settle = (value: T | undefined, error: unknown): void => {
      if (barrier.done) return;
      barrier.done = true;
      clearTimeout(timer);
      then(value, error);
      this.wake();
    };
    const timer =
      timeout === 0 ? undefined : setTimeout(settle, timeout, undefined, errorReply.deadline(timeout)).unref();
    this.barrier = barrier;
    promise.then(
      (value) => settle(value, undefined),
      (error: unknown) => settle(undefined, error ?? null),
    );
  }

  /** Goes on after something that was waited for. What is written by the end of this tick leaves in one write. */
  wake(): void {
    if (this.working) return;
    this.service.readClock();
    this.turn(false);
    if (this.flushDue || this.out.at === 0) return;
    this.flushDue = true;
    process.nextTick(() => {
      this.flushDue = false;
      this.flush();
      this.settle();
    });
  }

  private turn(flush: boolean): void {
    this.working = true;
    try {
      this.order.answerDeferred();
      if (!this.yielded) this.starved = this.work(flush);
      else this.starved = false;
    } catch (error) {
      this.service.log.error({ error: errorFields(error) }, "A connection failed, and was closed.");
      this.transport.destroy();
    }
    this.working = false;
    this.lastServed = this.service.now;
    this.service.lastServed = this;
    if (this.phase !== "open") this.reader.clear();
    this.reader.releaseChunk();
    if (flush || this.out.at >= FLUSH_BYTES) this.flush();
    if (this.starved && (this.phase === "finishing" || this.peerEnded || this.service.draining)) this.endIfAnswered();
    this.settle();
  }

  /** Runs calls until it is held up. Says whether it ran out of input instead. */
  private work(owedOne: boolean): boolean {
    const { service, order, reader, transport } = this;
    const { settings } = service;
    for (let first = owedOne; ; first = false) {
      const ready = order.hasReady;
      if (!ready && (this.phase !== "open" || (reader.waiting === 0 && this.admitted === undefined))) {
        return this.phase !== "open" || this.barrier === undefined || this.barrier.done;
      }
      if (this.out.at >= FLUSH_BYTES) this.flush();
      if (transport.unsent > settings.maxUnsent) return false;
      if (!first && service.now - this.sliceStart > SLICE_MS) return this.yield();
      if (ready) {
        order.startReady();
        continue;
      }
      if (this.barrier !== undefined) {
        if (!this.barrier.done) return false;
        this.barrier = undefined;
      }
      if (order.queuedBytes > 0 && order.queuedBytes > service.inputLimit) return false;
      if (!this.readRequest()) return this.barrier === undefined;
    }
  }

  /** Admits and submits the next request. Says whether there may be more to do. */
  private readRequest(): boolean {
    const { reader } = this;
    const { request } = reader;
    const found = reader.next();
    const call = found === NOTHING ? undefined : (this.admitted ?? admit(this, request));
    if (call !== undefined) {
      this.admitted = call;
      if (this.barrier !== undefined) return false;
      call.refusal ??= checkSize(call, request) ?? (found === PARTIAL ? this.service.checkMemory(this, 0) : undefined);
      if (found !== PARTIAL || call.refusal !== undefined) {
        this.submit(call, found === PARTIAL);
        return true;
      }
      reader.accept();
    }
    if (reader.fault === undefined) return false;
    this.service.counters.refused("protocol_error");
    this.finish(errorReply.protocol(reader.fault.message));
    return true;
  }

  private submit(call: Call, partial: boolean): void {
    const { reader } = this;
    this.admitted = undefined;
    if (partial) reader.discard();
    else reader.advance();
    if (this.peerEnded && call.id >= 0) call.refusal ??= errorReply.cancelled("the caller closed the connection");
    call.startedAt = this.service.now;
    this.order.submit(call, reader.request);
    if (!call.done && call.route?.barrier) this.barrier = call;
    if (partial && reader.fault !== undefined) this.finish(errorReply.protocol(reader.fault.message));
  }

  private yield(): false {
    this.yielded = true;
    setImmediate(() => {
      this.yielded = false;
      this.sliceStart = this.service.readClock();
      this.turn(true);
    });
    return false;
  }

  /** Sends what has been written. */
  flush(): void {
    const { out } = this;
    if (out.at === 0) return;
    if (this.phase === "open" || this.phase === "finishing") {
      this.service.counters.bytesOut += out.at;
      this.transport.send(out.bytes, out.at);
    }
    out.release();
  }

  private endIfAnswered(): void {
    if (this.phase === "ended" || this.phase === "closed" || !this.order.idle) return;
    if (this.phase === "open" && !this.peerEnded && (this.multiplexed || this.cursors?.size)) return;
    if (this.multiplexed && this.service.draining) this.out.text(">1\r\n+bye\r\n");
    this.flush();
    this.phase = "ended";
    this.abortAll(errorReply.cancelled("the connection is closing"));
    this.transport.end();
  }

  /** Brings the accounts and the flow of input into line with the buffers. */
  private settle(): void {
    const gone = this.phase === "closed";
    const buffered = gone ? 0 : this.reader.held + this.transport.unsent;
    if (buffered !== this.buffered) {
      this.hold(buffered - this.buffered);
      this.buffered = buffered;
      if (!gone) this.service.shedIfOverfull();
    }
    const pause = !this.starved && this.phase === "open" && this.reader.waiting > READ_AHEAD;
    if (pause === this.paused || gone) return;
    this.paused = pause;
    if (pause) this.transport.pause();
    else this.transport.resume();
  }
}
