// Everything that a connection sends: replies in the order in which they are owed, and push frames.

import { Writer } from "../../protocol/bytes/writer.js";
import { Fifo } from "../../protocol/collections/fifo.js";
import { IdTable } from "../../protocol/collections/id-table.js";
import type { ErrorReply } from "../../protocol/errors.js";
import { ARRAY, INTEGER, PUSH } from "../../protocol/resp/value.js";
import { writeBlob } from "../../protocol/resp/write.js";
import { REPLY_FRAME_START } from "../../protocol/rpc.js";
import type { Call, ReplyTarget } from "../call/call.js";
import { abort } from "../call/dispatch.js";
import type { Session } from "../call/session.js";
import { Account, CALL_BYTES } from "../runtime/memory.js";
import type { Runtime } from "../runtime/runtime.js";
import type { Transport } from "./transport.js";

/** What has been written is sent as soon as it is this large, and otherwise at the end of the connection's turn. */
const FLUSH_BYTES = 256 << 10;

/** What an outbox needs of its connection. */
export interface OutboxHost {
  readonly runtime: Runtime;
  readonly session: Session;
  /** Called when a call that had to wait has been answered. `isLastReply` says that no other call is owed a reply. */
  wake(isLastReply: boolean): void;
}

export class Outbox implements ReplyTarget {
  private readonly writer: Writer = new Writer();
  /** The ordered calls that have started and whose replies have not been written, oldest first. */
  private readonly ordered: Fifo<Call> = new Fifo();
  /** The multiplexed calls that have not been answered, by id. */
  private multiplexed: IdTable<Call> | undefined = undefined;
  /** The replies that are ready before their turn. */
  private readonly earlyAccount: Account;
  /** The calls whose results wait until less is unsent, each with the function that answers it. */
  private deferred: Map<Call, () => void> | undefined = undefined;
  /** A `keeping` outbox has lost its socket to another worker, and keeps what is written for that worker. */
  private mode: "sending" | "keeping" | "closed" = "sending";

  constructor(
    private readonly host: OutboxHost,
    private readonly transport: Transport,
    account: Account,
  ) {
    this.earlyAccount = new Account(account);
  }

  /** How many ordered calls have started whose replies have not been written. */
  get owedOrderedReplies(): number {
    return this.ordered.length;
  }

  get owesNothing(): boolean {
    return this.ordered.length === 0 && !this.multiplexed?.size;
  }

  get multiplexedCalls(): Call[] {
    return this.multiplexed?.toArray() ?? [];
  }

  /**
   * Whether the peer has left so much unread that no more calls should start. Until then reading goes on, because redis-py
   * writes a whole pipeline before it reads any reply.
   */
  get full(): boolean {
    return this.transport.unsent > this.host.runtime.settings.maxUnsent;
  }

  /** How many bytes have been written and not flushed. */
  get unflushed(): number {
    return this.writer.at;
  }

  /** How many bytes have been written and not sent. */
  get backlog(): number {
    return this.writer.at + this.transport.unsent;
  }

  /** Keeps the place of an ordered call that has started. */
  expectOrdered(call: Call): void {
    this.ordered.push(call);
  }

  expectMultiplexed(call: Call): void {
    this.multiplexed ??= new IdTable();
    this.multiplexed.add(call);
  }

  /** No reply is owed after all for a call that has not started. */
  forget(call: Call): void {
    if (call.multiplexed) this.multiplexed?.delete(call.id);
  }

  findMultiplexed(id: number): Call | undefined {
    return this.multiplexed?.get(id);
  }

  beginReply(call: Call): Writer {
    const { writer } = this;
    if (call.multiplexed) {
      writer.append(REPLY_FRAME_START);
      writer.header(INTEGER, call.id);
    } else if (this.isEarly(call)) {
      const earlyReply = new Writer();
      call.asyncState().earlyReply = earlyReply;
      return earlyReply;
    }
    writer.mayBorrow = true;
    return writer;
  }

  endReply(call: Call): void {
    this.writer.mayBorrow = false;
    // The writer points into the handler's own Buffer, which must be sent before the app can change it.
    if (this.writer.hasBorrowed) this.flush();
    // A call that never waited is answered inside the read loop, which goes on by itself.
    if (call.async === undefined) return;
    if (call.multiplexed) this.multiplexed?.delete(call.id);
    if (call.async.earlyReply !== undefined) this.earlyAccount.add(sizeOf(call.async.earlyReply));
    while (this.ordered.first?.done) {
      const { earlyReply } = (this.ordered.shift() as Call).asyncState();
      if (earlyReply === undefined) continue;
      this.writer.append(earlyReply.bytes, 0, earlyReply.at);
      this.earlyAccount.add(-sizeOf(earlyReply));
      earlyReply.release();
    }
    this.host.wake(this.owesNothing);
  }

  /** Whether the call's reply must wait for the reply of an earlier call. */
  private isEarly(call: Call): boolean {
    return this.ordered.length > 0 && this.ordered.first !== call && call.ordered && !call.multiplexed;
  }

  /**
   * Keeps a result unwritten while the peer is behind, and says whether it did.
   * Many calls may share one large value. While much is unsent, that value takes less memory than its copies would.
   */
  defer(call: Call, result: unknown, answer: (call: Call, result: unknown) => void): boolean {
    if (!this.isBackedUp(call)) return false;
    this.deferred ??= new Map();
    this.deferred.set(call, () => answer(call, result));
    return true;
  }

  private isBackedUp(call: Call): boolean {
    return this.full || (this.earlyAccount.bytes > this.host.runtime.settings.maxUnsent && this.isEarly(call));
  }

  /** Writes as many of the deferred results as there is now room for. */
  answerDeferred(): void {
    const { deferred } = this;
    if (deferred === undefined) return;
    for (let before = -1; deferred.size !== before; ) {
      before = deferred.size;
      for (const [call, answer] of deferred) {
        if (!call.done && this.full) return;
        if (!call.done && this.isBackedUp(call)) continue;
        deferred.delete(call);
        answer();
        this.flush();
      }
    }
    if (deferred.size === 0) this.deferred = undefined;
  }

  abortOrdered(why: ErrorReply): void {
    for (const call of this.ordered.toArray()) abort(call, why);
  }

  abortMultiplexed(why: ErrorReply): void {
    for (const call of this.multiplexed?.toArray() ?? []) abort(call, why);
  }

  /** Writes one of the frames of protocol/rpc.ts, or messages that another worker has kept. */
  pushFrame(frame: Buffer): void {
    this.writer.append(frame);
  }

  /** Writes a pub/sub message. */
  pushMessage(parts: readonly (string | Buffer)[]): void {
    this.writer.header(this.host.session.protocol === 3 ? PUSH : ARRAY, parts.length);
    for (const part of parts) writeBlob(this.writer, part);
  }

  /** Hands what has been written to the transport. */
  flush(): void {
    const { writer } = this;
    if (writer.at === 0 || this.mode === "keeping") return;
    if (this.mode === "sending") this.send(writer);
    writer.release();
  }

  private send(writer: Writer): void {
    const { counters } = this.host.runtime;
    if (!writer.hasBorrowed) {
      counters.bytesOut += writer.at;
      this.transport.send(writer.bytes, writer.at);
      return;
    }
    const pieces = writer.pieces();
    for (const piece of pieces) counters.bytesOut += piece.length;
    this.transport.sendPieces(pieces);
  }

  flushIfLarge(): void {
    if (this.writer.at >= FLUSH_BYTES) this.flush();
  }

  /** From now on, whatever is written is thrown away. */
  close(): void {
    this.mode = "closed";
  }

  /** From now on, whatever is written is kept for `takeKept`. */
  startKeeping(): void {
    this.mode = "keeping";
  }

  takeKept(): Buffer {
    return this.writer.take();
  }
}

const sizeOf = (earlyReply: Writer): number => CALL_BYTES + earlyReply.bytes.length;
