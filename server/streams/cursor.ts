// A running stream on a connection: the items that wait to be fetched, and the input that waits to be read.

import { Writer } from "../../protocol/bytes/writer.js";
import { type ErrorReply, errorReply } from "../../protocol/errors.js";
import { ARRAY } from "../../protocol/resp/value.js";
import { Call, type CallStream, type ReplyTarget, type Route } from "../call/call.js";
import { abort } from "../call/dispatch.js";
import { Encoded } from "../call/route.js";
import { handTraceOn } from "../call/trace.js";
import { asReplyFault } from "../runtime/errors.js";
import { Account } from "../runtime/memory.js";
import type { ArgumentReader } from "../validation/arguments.js";
import { StreamInput } from "./input.js";

/** A command that a cursor can run. */
export interface StreamRoute extends Route {
  /** Reads what RPC.SEND brings, if the command receives a stream. */
  readonly input: ArgumentReader | undefined;
}

/** How long RPC.NEXT and RPC.SEND wait, so that they never hold a plain connection up for long. */
export const PATIENCE_MS = 1000;
/** A batch is sent once it is this large, however many items were asked for. */
const BATCH_BYTES = 256 << 10;

export class Cursor implements ReplyTarget, CallStream {
  readonly call: Call;
  readonly input: StreamInput | undefined;
  /** Set once the handler has finished: null if all went well. */
  outcome: ErrorReply | null | undefined = undefined;
  isInterrupted = false;

  private readonly items: Writer = new Writer();
  /** Where each item in `items` ends. */
  private ends: number[] = [];
  private readonly account: Account;
  private replyStart = 0;
  /** The RPC.NEXT that is waiting. */
  private fetch: { asker: Call; count: number; answer: () => void } | undefined = undefined;
  private answerDue = false;
  /** Lets the handler go on after it was held back. */
  private resume: (() => void) | undefined = undefined;
  private readonly expiry: NodeJS.Timeout;
  private closed = false;

  constructor(
    readonly id: number,
    iter: Call,
    readonly route: StreamRoute,
    private readonly onClosed: () => void,
  ) {
    const { host, listsIssues } = iter;
    const caller = { ...iter.caller, listsIssues };
    this.account = new Account(host.account);
    this.call = new Call(host, caller, this);
    this.call.route = route;
    this.call.firstArgument = iter.firstArgument;
    this.call.stream = this;
    handTraceOn(iter, this.call);
    this.input = route.input && new StreamInput(host, route.input, caller);
    const { cursorTimeout } = host.runtime.settings;
    this.expiry = setTimeout(() => {
      if (this.fetch !== undefined || this.input?.busy) this.touch();
      else this.stop(errorReply.cancelled(`the stream was not used for ${cursorTimeout} ms (--cursor-timeout)`));
    }, cursorTimeout).unref();
  }

  /** Whether items wait to be fetched. */
  get hasItems(): boolean {
    return this.ends.length > 0;
  }

  touch(): void {
    if (!this.closed) this.expiry.refresh();
  }

  push(item: unknown): Promise<void> | undefined {
    try {
      this.route.write(this.items, item, this.call);
    } catch (error) {
      throw asReplyFault(error, this.call.runtime.settings.maxReply);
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
    this.account.set(this.items.bytes.length);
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

  /** Answers RPC.NEXT: up to `count` items, null if none came within `maxWaitMs`, or the empty array at the end. */
  next(asker: Call, count: number, maxWaitMs: number): Encoded | null | Promise<Encoded | null> {
    // An RPC.NEXT that was cancelled or timed out has been answered, and must neither take items nor keep its place.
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
      const timer = setTimeout(answer, maxWaitMs);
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
    reply.header(ARRAY, count);
    reply.append(items.bytes, 0, end);
    this.ends = this.ends.slice(count).map((at) => at - end);
    if (this.ends.length === 0) items.release();
    else items.move(end, -end);
    this.account.set(this.items.bytes.length);
    return new Encoded(reply.take());
  }

  interrupt(): void {
    this.isInterrupted = true;
    abort(this.call, errorReply.interrupted);
  }

  /** Ends the stream early. What the handler returned is closed. A generator that is waiting ends once it next yields, or heeds its signal. */
  stop(why: ErrorReply): void {
    this.ends = [];
    abort(this.call, why);
    this.dispose();
  }

  private dispose(): void {
    if (this.closed) return;
    this.closed = true;
    clearTimeout(this.expiry);
    this.items.release();
    this.account.set(this.items.bytes.length);
    this.onClosed();
  }
}
