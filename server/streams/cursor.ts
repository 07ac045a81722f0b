// A running stream on a connection: the items that wait to be fetched, and the input that waits to be read.

import { randomInt } from "node:crypto";
import { Writer } from "../../protocol/bytes/writer.js";
import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import { Call, type ReplyTarget } from "../call/call.js";
import { abort } from "../call/dispatch.js";
import { Encoded } from "../call/route.js";
import type { TypedRoute } from "../routes/typed.js";
import { StreamInput } from "./input.js";
import type { Sink } from "./output.js";

/** How long RPC.NEXT and RPC.SEND wait, so that they never hold a plain connection up for long. */
export const PATIENCE_MS = 1000;
/** A batch is sent once it is this large, however many items were asked for. */
const BATCH_BYTES = 256 << 10;

export class Cursor implements ReplyTarget, Sink {
  readonly id: number;
  readonly call: Call;
  readonly input: StreamInput | undefined;
  /** Set once the handler has finished: null if all went well. */
  outcome: ErrorReply | null | undefined = undefined;

  private readonly items: Writer = new Writer();
  /** Where each item in `items` ends. */
  private ends: number[] = [];
  private held = 0;
  private replyStart = 0;
  /** The RPC.NEXT that is waiting. */
  private fetch: { asker: Call; count: number; answer: () => void } | undefined = undefined;
  private answerDue = false;
  private resume: (() => void) | undefined = undefined;
  private readonly expiry: NodeJS.Timeout;
  private closed = false;

  /** Registers a cursor for the command that `iter` names. Its `call` has yet to be started. */
  constructor(
    iter: Call,
    readonly route: TypedRoute,
  ) {
    const { connection } = iter;
    const { service } = connection;
    connection.cursors ??= new Map();
    do this.id = randomInt(1, 2 ** 48);
    while (connection.cursors.has(this.id));
    connection.cursors.set(this.id, this);
    service.counters.streams++;
    this.call = new Call(connection, this, iter.user, iter.json);
    this.call.route = route;
    this.call.firstArgument = iter.firstArgument;
    this.call.options = iter.options;
    this.call.cursor = this;
    this.input = route.input && new StreamInput(connection, route.input, iter.json);
    const { cursorTimeout } = service.settings;
    this.expiry = setTimeout(() => {
      if (this.fetch !== undefined || this.input?.busy) this.touch();
      else this.stop(errorReply.cancelled(`the stream was not used for ${cursorTimeout} ms (--cursor-timeout)`));
    }, cursorTimeout).unref();
  }

  touch(): void {
    if (!this.closed) this.expiry.refresh();
  }

  push(item: unknown): Promise<void> | undefined {
    const { connection } = this.call;
    try {
      this.route.write(this.items, item, this.call);
    } catch (error) {
      throw connection.service.asReplyFault(error);
    }
    this.added();
    if (this.fetch !== undefined && this.ends.length < this.fetch.count && this.items.at < BATCH_BYTES) {
      this.answerSoon();
      return undefined;
    }
    this.fetch?.answer();
    return new Promise((resolve) => {
      this.resume = resolve;
    });
  }

  private added(): void {
    this.ends.push(this.items.at);
    this.account();
  }

  private account(): void {
    const size = this.items.bytes.length;
    if (size !== this.held) this.call.connection.hold(size - this.held);
    this.held = size;
  }

  // What the generator gives without really waiting goes into the same batch.
  private answerSoon(): void {
    if (this.answerDue) return;
    this.answerDue = true;
    setImmediate(() => {
      this.answerDue = false;
      if (this.ends.length > 0) this.fetch?.answer();
    });
  }

  beginReply(): Writer {
    this.replyStart = this.items.at;
    return this.items;
  }

  endReply(_: Call, error: ErrorReply | undefined): void {
    if (error !== undefined) this.items.at = this.replyStart;
    else if (this.items.at > this.replyStart) this.added();
    this.outcome = error ?? null;
    this.input?.abort(this.call.async?.abortedBy && this.call.signal.reason);
    this.resume?.();
    this.fetch?.answer();
  }

  /** Answers RPC.NEXT: up to `count` items, null if none came within `patience`, or the empty array at the end. */
  next(asker: Call, count: number, patience: number): Encoded | null | Promise<Encoded | null> {
    // One that was cancelled or timed out has been answered, and must neither take items nor keep its place.
    if (this.fetch?.asker.done) this.fetch.answer();
    if (this.fetch !== undefined) throw errorReply.plain("another RPC.NEXT is waiting on this cursor");
    if (this.outcome !== undefined || this.ends.length >= count || this.items.at >= BATCH_BYTES)
      return this.take(count);
    return new Promise((resolve, reject) => {
      const answer = (): void => {
        clearTimeout(timer);
        this.fetch = undefined;
        this.touch();
        try {
          resolve(asker.done ? null : this.take(count));
        } catch (error) {
          reject(error);
        }
      };
      const timer = setTimeout(answer, patience);
      this.fetch = { asker, count, answer };
      if (this.ends.length > 0) this.answerSoon();
      this.resume?.();
    });
  }

  private take(count: number): Encoded | null {
    if (this.ends.length > 0) return this.takeItems(count);
    if (this.outcome === undefined) return null;
    this.dispose();
    if (this.outcome !== null) throw this.outcome;
    return this.takeItems(0);
  }

  private takeItems(most: number): Encoded {
    const { items } = this;
    const count = Math.min(most, this.ends.length);
    const end = count === 0 ? 0 : this.ends[count - 1];
    const reply = new Writer();
    reply.header(42, count);
    reply.append(items.bytes, 0, end);
    this.ends = this.ends.slice(count).map((at) => at - end);
    if (this.ends.length === 0) items.release();
    else items.move(end, -end);
    this.account();
    return new Encoded(reply.take());
  }

  /** Ends the stream early. The generator's `finally` runs as soon as it next yields, or heeds its signal. */
  stop(why: ErrorReply): void {
    this.ends = [];
    abort(this.call, why);
    this.dispose();
  }

  private dispose(): void {
    if (this.closed) return;
    this.closed = true;
    const { connection } = this.call;
    clearTimeout(this.expiry);
    this.items.release();
    this.account();
    connection.cursors?.delete(this.id);
    connection.service.counters.streams--;
    if (connection.service.draining) connection.wake();
  }
}
