// A handler's `ctx.input`: the values that RPC.SEND brought, held until the handler reads them.

import { Fifo } from "../../protocol/collections/fifo.js";
import { errorReply } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import type { Call, CallHost } from "../call/call.js";
import type { Caller } from "../call/caller.js";
import { Account, BYTES_PER_VALUE } from "../runtime/memory.js";
import type { ArgumentReader } from "../validation/arguments.js";

const MOST_VALUES = 1024;
const MOST_BYTES = 1 << 20;

export class StreamInput implements AsyncIterable<unknown> {
  /** Whether an RPC.SEND is under way. */
  busy = false;
  private readonly values: Fifo<unknown> = new Fifo();
  private readonly account: Account;
  private ended = false;
  private endDue = false;
  private failure: unknown = undefined;
  private readers: (() => void)[] = [];
  private onRoom: (() => void) | undefined = undefined;

  constructor(
    private readonly host: CallHost,
    private readonly reader: ArgumentReader,
    private readonly caller: Pick<Caller, "json" | "listsIssues">,
  ) {
    this.account = new Account(host.account);
  }

  private get room(): number {
    return this.account.bytes < MOST_BYTES ? MOST_VALUES - this.values.length : 0;
  }

  /**
   * Takes as many of the values from part `first` on as there is room for, and says how many.
   * If any of those values is invalid, it takes none.
   */
  async send(sender: Call, given: Request, first: number, maxWaitMs: number): Promise<number> {
    if (this.busy) throw errorReply.plain("another RPC.SEND is waiting on this cursor");
    this.busy = true;
    try {
      const request = this.room > 0 ? given : given.keep();
      if (this.room === 0) await this.roomWithin(maxWaitMs);
      if (this.ended) throw errorReply.plain("the stream takes no more input");
      const count = sender.done ? 0 : Math.min(this.room, request.count - first);
      if (count === 0) return 0;
      const { memory } = this.host.runtime;
      const short = memory.check(this.host.account);
      if (short !== undefined) throw short;
      const { json, listsIssues } = this.caller;
      const source = { firstArgument: first, json, listsIssues, valueBudget: memory.valueBudget, valueCount: 0 };
      const bytes = request.end(first + count - 1) - request.start(first);
      const { input } = await this.reader.read(source, request, first + count);
      if (this.ended) throw errorReply.plain("the stream takes no more input");
      if (sender.done) return 0;
      for (const value of input as unknown[]) this.values.push(value);
      this.account.add(bytes + source.valueCount * BYTES_PER_VALUE);
      this.wakeReaders();
      return count;
    } finally {
      this.busy = false;
      if (this.endDue) this.end();
    }
  }

  private roomWithin(ms: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(() => this.onRoom?.(), ms);
      this.onRoom = () => {
        clearTimeout(timer);
        this.onRoom = undefined;
        resolve();
      };
    });
  }

  private wakeReaders(): void {
    const { readers } = this;
    this.readers = [];
    for (const wake of readers) wake();
  }

  /** Ends the input, after an RPC.SEND that is under way. */
  finish(): void {
    if (this.busy) this.endDue = true;
    else this.end();
  }

  private end(): void {
    this.ended = true;
    this.wakeReaders();
    this.onRoom?.();
  }

  /** Drops what is unread. With a `reason`, the handler's loop throws it, so that half an upload never passes for a whole one. */
  abort(reason: unknown): void {
    this.failure = reason;
    while (this.values.length > 0) this.values.shift();
    this.account.release();
    this.end();
  }

  [Symbol.asyncIterator](): AsyncIterator<unknown> {
    return {
      next: async () => {
        while (this.values.length === 0 && !this.ended) await new Promise<void>((wake) => this.readers.push(wake));
        if (this.failure !== undefined) throw this.failure;
        if (this.values.length === 0) return { done: true, value: undefined };
        const value = this.values.shift();
        if (this.values.length === 0) {
          this.account.release();
          this.onRoom?.();
        }
        return { done: false, value };
      },
    };
  }
}
