// A client's connections: which one a call takes, what waits while there is none, and what may be sent again.

import type { CommandTraits } from "../../protocol/description.js";
import { callError } from "../../protocol/error-line.js";
import type { RpcError } from "../../protocol/errors.js";
import type { Exchange } from "../calls/pending-call.js";
import type { ClientOptions } from "../options.js";
import type { Address } from "./address.js";
import { pauseAfter, STABLE_MS } from "./backoff.js";
import { Channel, type ChannelOwner } from "./rpc-connection.js";

/** A place for one connection to one address. */
interface Seat {
  address: Address;
  channel: Channel | undefined;
  failures: number;
  since: number;
  timer: NodeJS.Timeout | undefined;
}

/** How long `open` waits for the other connections once one is up. */
const STRAGGLER_MS = 250;

export class Pool implements ChannelOwner {
  /** By name in capitals, as the latest connection learnt them. */
  commands: ReadonlyMap<string, CommandTraits> = new Map();
  private readonly seats: Seat[];
  private readonly channels: Set<Channel> = new Set();
  private ready: Channel[] = [];
  private turn = 0;
  private readonly queue: Set<Exchange> = new Set();
  /** Why there is no connection. */
  private trouble = "the connection was closed";
  closing = false;
  private shutting: Promise<void> = Promise.resolve();
  private onEmpty: (() => void) | undefined = undefined;
  /** Pinned pools and subscriptions, which close with this one. */
  readonly dependents: Set<{ close(grace: number): Promise<void> }> = new Set();

  /** A pinned pool has one connection, runs its calls in order, and never reconnects. `parent` is the pool that made it. */
  constructor(
    addresses: readonly Address[],
    readonly options: ClientOptions,
    private readonly parent?: Pool,
  ) {
    const each = parent === undefined ? Math.floor(options.connections ?? 1) : 1;
    this.seats = addresses.flatMap((address) =>
      Array.from({ length: each }, () => ({ address, channel: undefined, failures: 0, since: 0, timer: undefined })),
    );
  }

  /** Resolves once a connection is up. Rejects if the first attempt fails at every address. */
  async open(): Promise<void> {
    const attempts = this.seats.map((seat) => this.fill(seat));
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

  /** Tries the least busy address, and then the others. */
  async atAnyAddress<T>(attempt: (address: Address) => Promise<T>): Promise<T> {
    let failure: unknown;
    const best = this.pick()?.address;
    for (const address of new Set([...(best ? [best] : []), ...this.seats.map((seat) => seat.address)])) {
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

  private async fill(seat: Seat): Promise<void> {
    try {
      const channel = new Channel(seat.address, this.options, this.parent !== undefined, this);
      this.channels.add(channel);
      await channel.open();
      if (channel.phase !== "ready") throw callError("", "UNAVAILABLE", `${seat.address.label} closed the connection`);
      seat.channel = channel;
      seat.since = Date.now();
      this.commands = channel.commands;
      this.ready.push(channel);
    } catch (error) {
      this.trouble = (error as Error).message.replace("; the call did not run", "");
      seat.failures++;
      this.refill(seat);
      throw Object.assign(error as Error, { message: this.trouble });
    }
    for (const exchange of [...this.queue]) {
      exchange.unqueue?.();
      this.submit(exchange);
    }
  }

  private refill(seat: Seat): void {
    if (this.closing || this.parent !== undefined) return;
    seat.timer = setTimeout(() => this.fill(seat).catch(() => {}), pauseAfter(seat.failures));
  }

  retired(channel: Channel): void {
    this.ready = this.ready.filter((other) => other !== channel);
    const seat = this.seats.find((each) => each.channel === channel);
    if (seat === undefined) return;
    seat.channel = undefined;
    const orderly = channel.phase === "leaving";
    seat.failures = orderly || Date.now() - seat.since > STABLE_MS ? 0 : seat.failures + 1;
    this.trouble = `the connection to ${seat.address.label} ended (${channel.cause?.message ?? "the server is shutting down"})`;
    this.refill(seat);
  }

  closed(channel: Channel): void {
    this.channels.delete(channel);
    if (this.channels.size > 0) return;
    this.parent?.dependents.delete(this);
    this.onEmpty?.();
  }

  /** The least busy connection. Equals take turns. */
  private pick(): Channel | undefined {
    const { ready } = this;
    if (ready.length < 2) return ready[0];
    this.turn = (this.turn + 1) % ready.length;
    let best = ready[this.turn];
    for (let i = 1; i < ready.length; i++) {
      const other = ready[(this.turn + i) % ready.length];
      if (other.load < best.load) best = other;
    }
    return best;
  }

  submit(exchange: Exchange): void {
    if (exchange.done) return;
    const channel = this.pick();
    if (channel !== undefined) channel.send(exchange);
    else if (this.closing) unavailable(exchange, "the client is closed");
    else if (this.parent !== undefined) unavailable(exchange, `the client is pinned, and ${this.trouble}`);
    else this.enqueue(exchange);
  }

  private enqueue(exchange: Exchange): void {
    const { maxQueue = 10_000, queueTimeout = 10_000 } = this.options;
    if (this.queue.size >= maxQueue) {
      unavailable(exchange, `${this.trouble}, and ${maxQueue} calls are waiting already (maxQueue)`);
      return;
    }
    const timer = setTimeout(
      () => unavailable(exchange, `no connection came within ${queueTimeout} ms: ${this.trouble}`),
      queueTimeout,
    );
    this.queue.add(exchange);
    exchange.unqueue = () => {
      clearTimeout(timer);
      this.queue.delete(exchange);
      exchange.unqueue = undefined;
    };
  }

  unanswered(exchange: Exchange, error: RpcError): void {
    // Asked of the server that had the call: another may run other code.
    const idempotent = exchange.channel?.commands.get(exchange.command.toUpperCase())?.idempotent === true;
    const safe = !error.mayHaveRun || (idempotent && error.code === "CONNECTION_LOST");
    const mayResend = this.parent === undefined && !this.closing && !exchange.bound;
    if (!safe || !mayResend || exchange.resends++ >= (this.options.retries ?? 3)) {
      exchange.fail(error);
      return;
    }
    exchange.mayHaveRun ||= error.mayHaveRun;
    exchange.channel = undefined;
    this.submit(exchange);
  }

  /** Gives the calls in flight `grace` milliseconds to finish. */
  close(grace: number): Promise<void> {
    if (!this.closing) {
      this.closing = true;
      this.shutting = this.shut(grace);
    }
    return this.shutting;
  }

  private async shut(grace: number): Promise<void> {
    const cause = new Error("the client was closed");
    for (const seat of this.seats) clearTimeout(seat.timer);
    for (const exchange of [...this.queue]) unavailable(exchange, "the client is closed");
    const empty = new Promise<void>((resolve) => {
      this.onEmpty = resolve;
      if (this.channels.size === 0) resolve();
    });
    for (const channel of [...this.channels]) {
      for (const tell of [...channel.streams]) tell(cause);
      channel.leave();
    }
    const timer = setTimeout(() => {
      for (const channel of [...this.channels]) channel.close(cause);
    }, grace);
    await Promise.all([empty, ...[...this.dependents].map((each) => each.close(grace))]);
    clearTimeout(timer);
  }
}

function unavailable(exchange: Exchange, why: string): void {
  exchange.fail(callError(exchange.command, "UNAVAILABLE", `${why}; the call did not run`));
}
