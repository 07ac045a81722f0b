// A client's connections. The pool keeps them open, and queues calls while no connection is ready.

import { performance } from "node:perf_hooks";
import type { CommandTraits } from "../../protocol/description.js";
import { callError } from "../../protocol/error-line.js";
import type { RpcError } from "../../protocol/errors.js";
import { CommandCodec } from "../calls/codec.js";
import { type Limited, limit } from "../calls/limits.js";
import type { PendingCall } from "../calls/pending-call.js";
import { wireOptionsOf } from "../calls/request.js";
import type { CallOptions, ClientOptions } from "../options.js";
import type { ClientCallEvent } from "../tracing.js";
import type { Address } from "./address.js";
import { pauseAfter, STABLE_MS } from "./backoff.js";
import { Balancer, DEFAULT_RETRIES } from "./balancer.js";
import { type ConnectionEvents, RpcConnection } from "./rpc-connection.js";

/** A place for one connection to one address. */
interface Slot {
  address: Address;
  connection: RpcConnection | undefined;
  failures: number;
  since: number;
  timer: NodeJS.Timeout | undefined;
}

/** How long `open` waits for the other connections once one is up. */
const STRAGGLER_MS = 250;
/** An untyped client may be given any number of names. */
const MOST_CODECS = 10_000;

export class Pool implements ConnectionEvents {
  /** The server's commands, by name in capitals. They come from the newest connection. */
  commands: ReadonlyMap<string, CommandTraits> = new Map();
  private readonly slots: Slot[];
  private readonly connections: Set<RpcConnection> = new Set();
  private readonly balancer: Balancer;
  private readonly codecs: Map<string, CommandCodec> = new Map();
  private readonly queue: Set<PendingCall> = new Set();
  /** Why there is no connection. */
  private downReason = "the connection was closed";
  closing = false;
  private whenClosed: Promise<void> = Promise.resolve();
  private onEmpty: (() => void) | undefined = undefined;
  /** The pinned pools and the subscriptions that close when this pool closes. */
  readonly dependents: Set<{ close(grace: number): Promise<void> }> = new Set();

  /**
   * A pool with a `parent` is pinned. A pinned pool has one connection, runs its calls in order, and never reconnects.
   */
  constructor(
    addresses: readonly Address[],
    readonly options: ClientOptions,
    private readonly parent?: Pool,
  ) {
    const { retries = DEFAULT_RETRIES } = options;
    this.balancer = new Balancer({ ties: "take-turns", retries, resendIdempotent: true });
    const each = parent === undefined ? Math.floor(options.connections ?? 1) : 1;
    this.slots = addresses.flatMap((address) =>
      Array.from({ length: each }, () => ({ address, connection: undefined, failures: 0, since: 0, timer: undefined })),
    );
  }

  /** Resolves once a connection is up. Rejects if the first attempt fails at every address. */
  async open(): Promise<void> {
    const attempts = this.slots.map((slot) => this.fill(slot));
    const settled = Promise.allSettled(attempts);
    try {
      await Promise.any(attempts);
    } catch (error) {
      await this.close(0);
      const { errors } = error as AggregateError;
      throw errors.find((each: RpcError) => each.code !== "UNAVAILABLE") ?? errors[0];
    }
    await new Promise((resolve) => {
      const timer = setTimeout(resolve, STRAGGLER_MS);
      void settled.then(() => resolve(clearTimeout(timer)));
    });
  }

  /** All views of a client share a command's codec, and so what it has learnt. */
  codecOf(command: string): CommandCodec {
    const codec = this.codecs.get(command) ?? new CommandCodec(command);
    if (this.codecs.size < MOST_CODECS) this.codecs.set(command, codec);
    return codec;
  }

  /** Tries the least busy address, and then the others. */
  async atAnyAddress<T>(attempt: (address: Address) => Promise<T>): Promise<T> {
    let failure: unknown;
    const best = this.balancer.pick()?.address;
    for (const address of new Set([...(best ? [best] : []), ...this.slots.map((slot) => slot.address)])) {
      if (this.closing) throw callError("", "UNAVAILABLE", "the client is closed");
      try {
        return await attempt(address);
      } catch (error) {
        failure ??= error;
      }
    }
    throw failure;
  }

  pin(): Promise<Pool> {
    const root = this.parent ?? this;
    return root.atAnyAddress(async (address) => {
      const pinned = new Pool([address], this.options, root);
      root.dependents.add(pinned);
      await pinned.open();
      return pinned;
    });
  }

  private async fill(slot: Slot): Promise<void> {
    try {
      const connection = new RpcConnection(slot.address, this.options, this.parent !== undefined, this);
      this.connections.add(connection);
      await connection.open();
      if (connection.phase !== "ready")
        throw callError("", "UNAVAILABLE", `${slot.address.label} closed the connection`);
      slot.connection = connection;
      slot.since = Date.now();
      this.commands = connection.commands;
      this.balancer.add(connection);
    } catch (error) {
      this.downReason = (error as Error).message.replace("; the call did not run", "");
      slot.failures++;
      this.refill(slot);
      throw Object.assign(error as Error, { message: this.downReason });
    }
    for (const call of [...this.queue]) {
      call.unqueue?.();
      this.send(call);
    }
  }

  private refill(slot: Slot): void {
    if (this.closing || this.parent !== undefined) return;
    slot.timer = setTimeout(() => this.fill(slot).catch(() => {}), pauseAfter(slot.failures));
  }

  retired(connection: RpcConnection): void {
    this.balancer.remove(connection);
    const slot = this.slots.find((each) => each.connection === connection);
    if (slot === undefined) return;
    slot.connection = undefined;
    const orderly = connection.phase === "leaving";
    slot.failures = orderly || Date.now() - slot.since > STABLE_MS ? 0 : slot.failures + 1;
    this.downReason = `the connection to ${slot.address.label} ended (${connection.cause?.message ?? "the server is shutting down"})`;
    this.refill(slot);
  }

  closed(connection: RpcConnection): void {
    this.connections.delete(connection);
    if (this.connections.size > 0) return;
    this.parent?.dependents.delete(this);
    this.onEmpty?.();
  }

  /**
   * Applies the timeout, signal, metadata and trace to a new call, and sends the call.
   * If the call opens a `stream`, the timeout and the signal cover the whole stream, and the client's default timeout does not apply.
   */
  submit(call: PendingCall, options: CallOptions, trace?: ClientCallEvent, stream?: Limited): void {
    const timeout = stream === undefined ? (options.timeout ?? this.options.timeout) : options.timeout;
    call.wireOptions = wireOptionsOf(options, trace);
    if (timeout) call.deadline = performance.now() + timeout;
    if (timeout !== undefined && stream === undefined) call.skipFallbackTimeout();
    limit(stream ?? call, timeout, options.signal);
    this.send(call);
  }

  private send(call: PendingCall): void {
    if (call.done) return;
    const connection = this.balancer.pick();
    if (connection !== undefined) connection.send(call);
    else if (this.closing) unavailable(call, "the client is closed");
    else if (this.parent !== undefined) unavailable(call, `the client is pinned, and ${this.downReason}`);
    else this.enqueue(call);
  }

  private enqueue(call: PendingCall): void {
    const { maxQueue = 10_000, queueTimeout = 10_000 } = this.options;
    if (this.queue.size >= maxQueue) {
      unavailable(call, `${this.downReason}, and ${maxQueue} calls are waiting already (maxQueue)`);
      return;
    }
    const timer = setTimeout(
      () => unavailable(call, `no connection came within ${queueTimeout} ms: ${this.downReason}`),
      queueTimeout,
    );
    this.queue.add(call);
    call.unqueue = () => {
      clearTimeout(timer);
      this.queue.delete(call);
      call.unqueue = undefined;
    };
  }

  unanswered(call: PendingCall, error: RpcError): void {
    const mayResend = this.parent === undefined && !this.closing;
    if (mayResend && this.balancer.prepareResend(call, error)) this.send(call);
    else call.fail(error);
  }

  /** Gives the calls in flight `grace` milliseconds to finish. */
  close(grace: number): Promise<void> {
    if (!this.closing) {
      this.closing = true;
      this.whenClosed = this.shutDown(grace);
    }
    return this.whenClosed;
  }

  private async shutDown(grace: number): Promise<void> {
    const cause = new Error("the client was closed");
    for (const slot of this.slots) clearTimeout(slot.timer);
    for (const call of [...this.queue]) unavailable(call, "the client is closed");
    const empty = new Promise<void>((resolve) => {
      this.onEmpty = resolve;
      if (this.connections.size === 0) resolve();
    });
    for (const connection of [...this.connections]) {
      for (const tell of [...connection.streams]) tell(cause);
      connection.leave();
    }
    const timer = setTimeout(() => {
      for (const connection of [...this.connections]) connection.close(cause);
    }, grace);
    await Promise.all([empty, ...[...this.dependents].map((each) => each.close(grace))]);
    clearTimeout(timer);
  }
}

function unavailable(call: PendingCall, why: string): void {
  call.fail(callError(call.command, "UNAVAILABLE", `${why}; the call did not run`));
}
