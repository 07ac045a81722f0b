// The messages of one subscription of the app's own code, held until a loop reads them.

import { Fifo } from "../../protocol/collections/fifo.js";
import { RpcError } from "../../protocol/errors.js";
import { Account } from "../runtime/memory.js";
import type { Runtime } from "../runtime/runtime.js";
import type { Hook } from "./subscriptions.js";

const MESSAGE_BYTES = 128;

/** What a message that breaks its channel's schema is read as. */
export const SKIPPED: unique symbol = Symbol("skipped");

export class Feed implements Hook, AsyncIterableIterator<unknown> {
  /** Called once, when no more messages are wanted. */
  onClosed: (() => void) | undefined = undefined;
  private readonly messages: Fifo<Buffer> = new Fifo();
  private readonly account: Account;
  private outcome: "open" | "ended" | { error: unknown } = "open";
  private wake: (() => void) | undefined = undefined;
  /** The latest `next()`, since several may be asked for at once. */
  private reading: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly runtime: Runtime,
    parent: Account,
    private readonly read: (message: Buffer) => unknown,
  ) {
    this.account = new Account(parent);
  }

  hear(message: Buffer): void {
    const { settings, memory } = this.runtime;
    if (this.account.bytes > settings.maxUnsent) this.fallBehind("the subscriber fell too far behind (--max-unsent)");
    else if (memory.check(this.account) !== undefined)
      this.fallBehind("the worker has no memory for a subscriber that is behind (--max-memory)");
    else {
      this.messages.push(message);
      this.account.add(MESSAGE_BYTES + message.length);
      this.wake?.();
    }
  }

  missed(cause: "slow" | "bus"): void {
    if (cause === "slow") this.fallBehind("the worker fell too far behind with its messages");
    else this.close({ error: new RpcError("INTERRUPTED", "the bus was away, and messages may have been missed") });
  }

  /** A subscriber must never miss a message without being told. */
  private fallBehind(why: string): void {
    this.runtime.counters.refused("slow_subscriber");
    this.close({ error: new RpcError("INTERRUPTED", why) });
  }

  /** Drops what is unread. The loop ends, or throws the error. */
  close(outcome: "ended" | { error: unknown } = "ended"): void {
    if (this.outcome !== "open") return;
    this.outcome = outcome;
    while (this.messages.length > 0) this.messages.shift();
    this.account.release();
    this.onClosed?.();
    this.wake?.();
  }

  next(): Promise<IteratorResult<unknown>> {
    const take = (): Promise<IteratorResult<unknown>> => this.take();
    const result = this.reading.then(take, take);
    this.reading = result;
    return result;
  }

  private async take(): Promise<IteratorResult<unknown>> {
    while (this.outcome === "open") {
      const message = this.messages.shift();
      if (message === undefined) await new Promise<void>((resolve) => (this.wake = resolve));
      else {
        this.account.add(-MESSAGE_BYTES - message.length);
        const value = await this.read(message);
        if (value !== SKIPPED) return { done: false, value };
      }
    }
    if (this.outcome !== "ended") throw this.outcome.error;
    return { done: true, value: undefined };
  }

  async return(): Promise<IteratorResult<unknown>> {
    this.close();
    return { done: true, value: undefined };
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}
