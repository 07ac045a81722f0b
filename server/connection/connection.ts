// One connection's read loop, and its life from open to closed. It takes bytes and gives bytes, and knows no socket.

import { errorFields } from "../../protocol/error-fields.js";
import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import type { RequestReader } from "../../protocol/resp/request-reader.js";
import { BYE_FRAME, DRAIN_FRAME } from "../../protocol/rpc.js";
import { Call } from "../call/call.js";
import type { RouteTable } from "../call/route-table.js";
import { Session } from "../call/session.js";
import type { ConnectionInfo } from "../define/context.js";
import { Pipeline } from "../overload/pipeline.js";
import type { Scheduler } from "../overload/scheduler.js";
import type { PubsubHost } from "../pubsub/commands.js";
import type { Subscriptions } from "../pubsub/subscriptions.js";
import { SLICE_MS } from "../runtime/load.js";
import { Account, MODEST_BYTES } from "../runtime/memory.js";
import type { Runtime } from "../runtime/runtime.js";
import { Cursors } from "../streams/cursors.js";
import { CallQueue } from "./call-queue.js";
import { Intake, type IntakeHost } from "./intake.js";
import { Outbox } from "./outbox.js";
import type { Transport } from "./transport.js";

/** Why the read loop has stopped. */
type Stop =
  /** Every whole request has been submitted. The loop goes on when more bytes arrive. */
  | "needs-input"
  /** A hook, or a command such as a login, decides how later requests are read. The loop goes on when that ends. */
  | "barrier"
  /** The peer has left too many replies unread. The loop goes on when the transport has sent some. */
  | "output-full"
  /** Too many calls wait for their turn. The loop goes on when a call ends. */
  | "queue-full"
  /** A plain call waits for the event loop. The loop goes on when the scheduler has started that call. */
  | "awaits-turn"
  /** The connection has had its share of the event loop. The loop goes on after the other connections' turns. */
  | "slice-over";

/** A `finishing` connection reads no more and answers what it has. An `ended` connection has answered everything. */
type Phase = "open" | "finishing" | "ended" | "closed";

/** What a connection needs of the worker's set of connections. */
export interface ConnectionOwner {
  readonly runtime: Runtime;
  readonly routes: RouteTable;
  readonly subscriptions: Subscriptions;
  readonly scheduler: Scheduler<Call>;
  readonly size: number;
  /** The connection that last had the event loop. */
  lastServed: Connection | undefined;
  runConnectHook(connection: Connection): void;
  runDisconnectHook(connection: Connection): void;
  /** Called when a connection's buffers have grown or shrunk. */
  closeLargestIfOverfull(): void;
  remove(connection: Connection): void;
}

/** While the loop is held up, reading goes on up to this many bytes, so that a peer which hangs up is noticed. */
const READ_AHEAD = 16 << 10;
/** While the loop only waits for its turn, it reads further, so as to know how long calls have waited. */
const BUSY_READ_AHEAD = 512 << 10;
/** Node reads a busy socket many times in a row. Reads that follow within this time share one slice. */
const SAME_SLICE_MS = 0.1;

export class Connection implements IntakeHost, PubsubHost {
  readonly runtime: Runtime;
  readonly routes: RouteTable;
  readonly subscriptions: Subscriptions;
  readonly scheduler: Scheduler<Call>;
  readonly session: Session;
  readonly intake: Intake;
  readonly queue: CallQueue;
  readonly outbox: Outbox;
  readonly account: Account;
  readonly handlerAccount: Account;
  readonly queueAccount: Account;
  /** The bytes that are unparsed or unsent. */
  private readonly bufferAccount: Account;
  private readonly reader: RequestReader;
  private openCursors: Cursors | undefined = undefined;

  phase: Phase = "open";
  /** Whether the connection will be closed once its calls are answered, because the worker is stopping. */
  isDraining = false;
  peerEnded = false;
  readonly openedAt: number;
  /** Set while the connection is to move to another worker. It is called after each run of the loop, and at the close. */
  onProgress: (() => void) | undefined = undefined;
  /** When the connection last had the event loop, by `performance.now()`. */
  lastServedAt = 0;
  /** For how long input and output have made no progress. The owner's sweep counts these up. */
  readonly quietMs = { input: 0, output: 0 };

  private loop: Stop | "running" = "needs-input";
  private sliceStart = 0;
  private lastReadAt = 0;
  private paused = false;
  private flushScheduled = false;

  constructor(
    readonly owner: ConnectionOwner,
    readonly transport: Transport,
    info: ConnectionInfo,
  ) {
    this.runtime = owner.runtime;
    this.openedAt = this.runtime.load.readClock();
    this.routes = owner.routes;
    this.subscriptions = owner.subscriptions;
    this.scheduler = owner.scheduler;
    this.session = new Session(info);
    this.account = new Account(this.runtime.memory.total);
    this.handlerAccount = new Account(this.account);
    this.queueAccount = new Account(this.account);
    this.bufferAccount = new Account(this.account);
    this.outbox = new Outbox(this, transport, this.queueAccount);
    this.queue = new CallQueue(this.outbox, () => this.reader.waiting);
    this.intake = new Intake(this);
    this.reader = this.intake.reader;
  }

  get cursors(): Cursors {
    this.openCursors ??= new Cursors(() => (this.isDraining ? this.wake() : this.onProgress?.()));
    return this.openCursors;
  }

  get inputArrivedAt(): number {
    return this.queue.pipeline?.timeOf(this.reader.waiting) ?? this.lastReadAt;
  }

  get hasCursors(): boolean {
    return this.openCursors !== undefined && this.openCursors.size > 0;
  }

  /** Whether a request or a large MULTI is half sent, and the server is waiting for the rest. */
  get awaitsInput(): boolean {
    if (this.phase !== "open" || this.loop !== "needs-input") return false;
    return this.reader.midRequest || (this.queue.multi !== undefined && this.account.bytes > MODEST_BYTES);
  }

  /** Whether every whole request has been answered, and no stream is open. */
  get idle(): boolean {
    return this.loop === "needs-input" && this.queue.empty && this.outbox.owesNothing && !this.hasCursors;
  }

  /** Takes the first `length` bytes of `chunk`, which may be overwritten once this returns. */
  receive(chunk: Buffer, length: number): void {
    if (this.phase !== "open") return;
    const { load, counters } = this.runtime;
    const now = load.readClock();
    counters.bytesIn += length;
    if (this.owner.lastServed !== this || now - this.lastServedAt > SAME_SLICE_MS) this.sliceStart = now;
    this.quietMs.input = 0;
    if (this.loop === "needs-input" && this.queue.empty) this.queue.pipeline = undefined;
    else this.noteRead(now, length);
    this.lastReadAt = now;
    this.reader.feed(chunk, length);
    this.advance(true);
  }

  private noteRead(now: number, length: number): void {
    const { queue } = this;
    if (queue.pipeline === undefined) {
      queue.pipeline = new Pipeline(this.runtime.settings.maxLag);
      queue.pipeline.read(this.lastReadAt, this.reader.waiting);
    }
    queue.pipeline.read(now, length);
  }

  beginSlice(): void {
    this.sliceStart = this.runtime.load.now;
  }

  /** Goes on after something that was waited for. What is written by the end of this tick leaves in one write. */
  wake(isLastReply = false): void {
    if (this.loop === "running") return;
    // The clock was read a moment ago, to time the last reply's call.
    if (!isLastReply) this.runtime.load.readClock();
    this.advance(false);
    // With no other reply to wait for, writing now saves a tick.
    if (isLastReply && this.outbox.owesNothing) {
      this.outbox.flush();
      this.updateBackpressure();
    }
    if (this.flushScheduled || this.outbox.unflushed === 0) return;
    this.flushScheduled = true;
    process.nextTick(() => {
      this.flushScheduled = false;
      this.outbox.flush();
      this.updateBackpressure();
    });
  }

  /** Runs the loop. On its own turn of the event loop, a connection starts at least one call, and sends at once. */
  private advance(ownTurn: boolean): void {
    const { runtime, outbox, reader } = this;
    let stop = this.loop;
    this.loop = "running";
    try {
      outbox.answerDeferred();
      if (stop !== "slice-over") stop = this.runUntilBlocked(ownTurn);
    } catch (error) {
      runtime.log.error(
        { errorId: runtime.report(error, {}), error: errorFields(error) },
        "A connection failed, and was closed.",
      );
      this.destroy();
    }
    this.loop = stop;
    this.lastServedAt = runtime.load.now;
    this.owner.lastServed = this;
    if (this.phase !== "open") reader.clear();
    this.intake.endTurn();
    if (ownTurn) outbox.flush();
    else outbox.flushIfLarge();
    if (stop === "needs-input" && (this.phase === "finishing" || this.peerEnded || this.isDraining)) {
      this.endIfAnswered();
    }
    this.onProgress?.();
    this.updateBackpressure();
  }

  /** Starts waiting calls and reads new requests, until something stops it. */
  private runUntilBlocked(startsSlice: boolean): Stop {
    const { intake, queue, outbox, queueAccount } = this;
    const { load, memory } = this.runtime;
    for (let isFirstCall = startsSlice; ; isFirstCall = false) {
      const ready = queue.hasReady;
      if (!ready && this.phase !== "open") return "needs-input";
      if (!ready && intake.isEmpty) return intake.isHeld ? "barrier" : "needs-input";
      outbox.flushIfLarge();
      if (outbox.full) return "output-full";
      if (queue.awaitsTurn) return "awaits-turn";
      if (!isFirstCall && load.now - this.sliceStart > SLICE_MS) return this.endSlice();
      if (ready) queue.startReady();
      else if (intake.isHeld) return "barrier";
      else if (queueAccount.bytes > 0 && queueAccount.bytes > memory.queueLimit) return "queue-full";
      else if (!intake.readRequest()) return intake.isHeld ? "barrier" : "needs-input";
    }
  }

  private endSlice(): Stop {
    setImmediate(() => {
      this.loop = "needs-input";
      this.sliceStart = this.runtime.load.readClock();
      this.advance(true);
    });
    return "slice-over";
  }

  /** Accounts for the buffers, and stops reading while the loop is held up with enough input waiting. */
  private updateBackpressure(): void {
    const closed = this.phase === "closed";
    const buffered = closed ? 0 : this.reader.held + this.transport.unsent;
    if (buffered !== this.bufferAccount.bytes) {
      this.bufferAccount.set(buffered);
      if (!closed) this.owner.closeLargestIfOverfull();
    }
    const isBusy = this.loop === "slice-over" || this.loop === "awaits-turn";
    const pause =
      this.loop !== "needs-input" &&
      this.phase === "open" &&
      this.reader.waiting > (isBusy ? BUSY_READ_AHEAD : READ_AHEAD);
    // A pipeline is no overload if pausing slows its peer down, or if it waits for anything but the event loop.
    if (pause || !isBusy) this.queue.pipeline?.detector.forgetGrowth();
    if (pause === this.paused || closed) return;
    this.paused = pause;
    if (pause) this.transport.pause();
    else this.transport.resume();
  }

  waitFor<T>(promise: PromiseLike<T>, then: (value: T | undefined, error: unknown) => void, timeout?: number): void {
    this.intake.waitFor(promise, then, timeout);
  }

  /** The transport has sent some of what waited. */
  sent(): void {
    this.quietMs.output = 0;
    this.wake();
    if (!this.outbox.full) this.scheduler.resume(this);
  }

  /** The peer has sent its FIN. */
  receiveEnd(): void {
    this.peerEnded = true;
    this.abortUnordered(errorReply.cancelled("the caller closed the connection"));
    this.wake();
  }

  /** Closes the connection once its calls are answered. A multiplexing client is told to go elsewhere. */
  drain(): void {
    if (this.isDraining) return;
    this.isDraining = true;
    if (this.session.multiplexed && this.phase === "open") this.outbox.pushFrame(DRAIN_FRAME);
    this.openCursors?.interrupt("resumable");
    this.wake();
  }

  /** Closes the connection. A multiplexing client is told that its unanswered calls did not run. */
  turnAway(): void {
    this.isDraining = true;
    this.finish();
  }

  /** Reads no more, answers what has been read, and closes. `last` is sent as the final reply. */
  finish(last?: ErrorReply): void {
    if (this.phase !== "open") return;
    this.phase = "finishing";
    if (last !== undefined) {
      const call = new Call(this, this.session.caller, this.outbox);
      call.refusal = last;
      this.queue.submit(call, this.reader.request);
    }
    this.wake();
  }

  private endIfAnswered(): void {
    const { session, outbox } = this;
    if (this.phase === "ended" || this.phase === "closed" || !this.queue.empty || !outbox.owesNothing) return;
    // In a drain, a multiplexing client hangs up by itself, and a stream may still be read to its end.
    if (this.phase === "open" && !this.peerEnded && (session.multiplexed || this.hasCursors)) return;
    if (session.multiplexed && this.isDraining) outbox.pushFrame(BYE_FRAME);
    outbox.flush();
    outbox.close();
    this.phase = "ended";
    this.abortAll(errorReply.cancelled("the connection is closing"));
    this.transport.end();
  }

  destroy(): void {
    this.transport.destroy();
  }

  /** The transport is gone. */
  closed(): void {
    if (this.phase === "closed") return;
    this.phase = "closed";
    this.outbox.close();
    this.abortAll(errorReply.cancelled("the connection was lost"));
    this.queue.closeMulti()?.discard();
    this.intake.close();
    this.owner.remove(this);
    this.wake();
  }

  /** Gives up what was started by RPC.CALL, RPC.ITER or SUBSCRIBE. */
  abortUnordered(why: ErrorReply): void {
    this.outbox.abortMultiplexed(why);
    this.openCursors?.stopAll(why);
    for (const topic of [...(this.session.topics ?? [])]) void this.subscriptions.leave(this, topic);
  }

  abortAll(why: ErrorReply): void {
    const { loop } = this;
    // Each answer would wake the loop, which must not start a call before all have been given up.
    this.loop = "running";
    this.queue.abortAll(why);
    this.abortUnordered(why);
    this.loop = loop;
  }
}
