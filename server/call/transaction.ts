// One call's way through the wrappers that `transactional` has made.

import { parseErrorLine } from "../../protocol/error-line.js";
import { ErrorReply, errorReply, RpcError } from "../../protocol/errors.js";
import type { KeyedCall, KeyedWrapper } from "../define/transactional.js";
import { currentScope } from "../runtime/scope.js";
import type { Args } from "../validation/arguments.js";
import type { Call } from "./call.js";
import { encodeResult } from "./dispatch.js";
import { deadlineReply, noteLateFailure } from "./failure.js";
import { fromStored, toStored } from "./keyed.js";
import { Encoded } from "./route.js";

/** Runs the middleware and the handler, and gives the checked result. It must start the handler through `watch`. */
type Body = (watch: (handler: () => unknown) => unknown) => unknown;

const ignore = (): void => {};

export class Transaction {
  /** A wrapper gets real errors. Each that stands for a reply becomes that reply again. */
  private readonly replies: Map<unknown, ErrorReply> = new Map();
  /** What the latest run that succeeded has given. */
  private outcome: [result: unknown, reply: Encoded] | undefined = undefined;

  constructor(
    private readonly wrappers: readonly KeyedWrapper[],
    private readonly call: Call,
    private readonly ctx: object,
    private readonly args: Args,
    private readonly body: Body,
  ) {}

  /** Resolves with the reply once every wrapper has finished. */
  start(): Promise<Encoded> {
    this.call.scope = currentScope();
    return this.call
      .inScope(() => this.wrap(0))
      .catch((error: unknown) => {
        throw this.replies.get(error) ?? error;
      });
  }

  /** A wrapper may run again after a failure, as for a serialization conflict. It cannot turn a failure into a success. */
  private async wrap(index: number): Promise<Encoded> {
    let latest: Promise<Encoded> | undefined;
    let state = "idle" as "idle" | "running" | "over";
    const run = (values?: object): Promise<object> => {
      if (state !== "idle")
        throw new TypeError(
          `run() was called ${state === "over" ? "after its wrapper had ended" : "while it was running"}`,
        );
      if (this.call.stream !== undefined && latest !== undefined)
        throw new TypeError("run() cannot be called again for a stream, whose items have been sent or read");
      if (values !== undefined && wrapper.keeper === undefined) this.checkOneTransaction(values);
      if (values !== undefined) Object.defineProperties(this.ctx, Object.getOwnPropertyDescriptors(values));
      state = "running";
      latest = this.attempt(index + 1).finally(() => {
        if (state === "running") state = "idle";
      });
      const ran = latest.then(() => ({}));
      ran.catch(ignore);
      return ran;
    };
    const wrapper = this.wrappers[index];
    const keyed =
      wrapper.keeper === undefined ? undefined : this.keyedCall((reply) => (latest = Promise.resolve(reply)));
    try {
      await wrapper(this.ctx, run, this.args, keyed);
    } catch (error) {
      const wasRunning = state === "running";
      state = "over";
      await latest?.catch((cause: unknown) => {
        if (wasRunning && !this.replies.has(cause)) noteLateFailure(this.call, cause);
      });
      throw error;
    }
    const wasRunning = state === "running";
    state = "over";
    if (latest === undefined) throw new TypeError("a transactional wrapper must call run(), or throw");
    const reply = await latest;
    if (wasRunning) throw new TypeError("a transactional wrapper must wait for run()");
    return reply;
  }

  /** A write in another transaction than its key's could commit without the key. */
  private checkOneTransaction(values: { tx?: unknown }): void {
    const isOther = "tx" in values && values.tx !== (this.ctx as { tx?: unknown }).tx;
    if (isOther && this.wrappers.some(({ keeper }) => keeper !== undefined))
      throw new TypeError(
        "a command that keeps idempotency keys has their transaction, so no other wrapper may give `tx`",
      );
  }

  private keyedCall(answer: (reply: Encoded) => void): KeyedCall | undefined {
    const { call } = this;
    const key = call.caller.idempotencyKey;
    if (key === undefined) return undefined;
    return {
      key,
      sent: call.asyncState().sent as Buffer,
      reply: () => toStored(call, ...(this.outcome as [unknown, Encoded])),
      replay: (stored) => answer(fromStored(call, stored)),
    };
  }

  private async attempt(index: number): Promise<Encoded> {
    try {
      this.call.scope = currentScope();
      this.checkWanted();
      if (index < this.wrappers.length) {
        const reply = await this.wrap(index);
        this.checkWanted();
        return reply;
      }
      const result = await this.runBody();
      const reply = result instanceof Encoded ? result : encodeResult(this.call, result);
      this.checkWanted();
      this.call.asyncState().account.add(reply.bytes.length);
      this.outcome = [result, reply];
      return reply;
    } catch (error) {
      if (!(error instanceof ErrorReply)) throw error;
      const { code, message, data } = parseErrorLine("", error.line);
      const shown = new RpcError(code, message, data);
      this.replies.set(shown, error);
      throw shown;
    }
  }

  /** The clock is read too, since a handler that has kept the event loop has also kept the deadline's timer from firing. */
  private checkWanted(): void {
    const { call } = this;
    if (call.done) throw call.async?.abortedBy ?? errorReply.cancelled("the call has been answered");
    if (call.runtime.load.readClock() >= call.deadline) throw deadlineReply(call, call.deadline);
  }

  /** Middleware may answer while the handler still runs, or start the handler later. Neither may outlast the transaction. */
  private async runBody(): Promise<unknown> {
    const running = new Set<Promise<unknown>>();
    let isOver = false;
    const watch = (handler: () => unknown): Promise<unknown> => {
      if (isOver) throw errorReply.cancelled("the call's transaction has ended").asError();
      const work = (async () => handler())();
      const forget = (): void => void running.delete(work);
      running.add(work);
      work.then(forget, forget);
      return work;
    };
    const [outcome] = await Promise.allSettled([(async () => this.body(watch))()]);
    isOver = true;
    const hasFailed = (await Promise.allSettled(running)).some(({ status }) => status === "rejected");
    if (outcome.status === "rejected") throw outcome.reason;
    // The middleware has told of the handler's error already.
    if (hasFailed) throw new TypeError("the handler failed after middleware had answered in its place");
    return outcome.value;
  }
}
