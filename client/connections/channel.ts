// Carries encoded calls to a set of servers, for the client and for the gateway. A channel keeps its connections open, chooses among
// them, sends calls again where that is safe, and queues calls while no connection is ready.

import { performance } from "node:perf_hooks";
import type { CommandTraits } from "../../protocol/description.js";
import { callError, outcomeError } from "../../protocol/error-line.js";
import type { RpcError } from "../../protocol/errors.js";
import { timerDelay } from "../../protocol/timer.js";
import { type Limited, limit } from "../calls/limits.js";
import { PendingCall } from "../calls/pending-call.js";
import { bodyOf, wireOptionsOf } from "../calls/request.js";
import type { CallOptions, ClientOptions, OutgoingCall } from "../options.js";
import type { Address } from "../resp/address.js";
import type { ClientCallEvent } from "../tracing.js";
import { Balancer } from "./balancer.js";
import { addressesOf } from "./discovery.js";
import { Endpoint, type EndpointOwner } from "./endpoint.js";
import { isPublish, PublishOrder } from "./publish-order.js";
import { type ConnectionEvents, RpcConnection } from "./rpc-connection.js";

/** How long `open` waits for the other connections once one is up. An address that takes longer to connect to may be frozen. */
const STRAGGLER_MS = 250;
/** How often names are looked up again, and idle connections are let go. */
const MAINTAIN_MS = 5000;
/** The body of a call that only waits in the queue, and is never sent. */
const WAIT = bodyOf([]);

export class Channel implements ConnectionEvents, EndpointOwner {
  /** The server's commands, by name in capitals. They come from the newest connection. */
  commands: ReadonlyMap<string, CommandTraits> = new Map();
  private readonly endpoints: Map<Address, Endpoint> = new Map();
  /** The endpoint of each address that the caller gave, with those of its name's other IP addresses. */
  private readonly named: Map<Endpoint, Map<string, Endpoint>>;
  /** How many connections are kept open to each server. */
  private readonly kept: number;
  private timer: NodeJS.Timeout | undefined = undefined;
  private readonly publishes: PublishOrder = new PublishOrder(
    () => this.balancer.pick(),
    (call) => this.strand(call),
  );
  private readonly connections: Set<RpcConnection> = new Set();
  private readonly balancer: Balancer;
  private readonly queue: Set<PendingCall> = new Set();
  /** Why there is no connection. */
  private downReason = "the connection was closed";
  /** Whether any connection has been up, so that `commands` is known. */
  hasConnected = false;
  closing = false;
  private whenClosed: Promise<void> = Promise.resolve();
  private onEmpty: (() => void) | undefined = undefined;
  /** The pinned channels and the subscriptions that close when this channel closes. */
  readonly dependents: Set<{ close(grace: number): Promise<void> }> = new Set();

  /**
   * A channel with a `parent` is pinned. A pinned channel has one connection, runs its calls in order, and never reconnects.
   */
  constructor(
    addresses: readonly Address[],
    readonly options: ClientOptions,
    private readonly parent?: Channel,
  ) {
    this.balancer = new Balancer(options.retries);
    this.kept = parent === undefined && typeof options.connections === "number" ? Math.floor(options.connections) : 1;
    this.named = new Map(addresses.map((address) => [this.addEndpoint(address), new Map()]));
  }

  private addEndpoint(address: Address): Endpoint {
    const endpoint = new Endpoint(
      address,
      this.kept,
      this.parent ? "never" : this.options.failFast ? "eagerly" : "patiently",
      this,
    );
    this.endpoints.set(address, endpoint);
    return endpoint;
  }

  /** Resolves once a connection is up. Rejects if the first attempt fails at every address. */
  async open(): Promise<void> {
    const attempts = [...this.endpoints.values()].flatMap((endpoint) => endpoint.open());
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
    this.startMaintaining();
  }

  /** Connects in the background, and goes on trying. */
  openLazily(): void {
    void Promise.allSettled([...this.endpoints.values()].flatMap((endpoint) => endpoint.open())).then(() =>
      this.startMaintaining(),
    );
  }

  /** Resolves once a connection is up. Until then it waits, and fails, as `call` would in the queue. */
  firstConnection(call: OutgoingCall): Promise<unknown> {
    return new Promise((resolve, reject) =>
      this.submit(new PendingCall(call.command, WAIT, undefined, resolve, reject), call),
    );
  }

  private startMaintaining(): void {
    if (this.closing || this.parent !== undefined) return;
    this.timer = setInterval(() => this.maintain(), MAINTAIN_MS).unref();
    this.maintain();
  }

  /** Tries the least busy address, and then the others. */
  async atAnyAddress<T>(attempt: (address: Address) => Promise<T>): Promise<T> {
    let failure: unknown;
    const best = this.balancer.pick()?.address;
    for (const address of new Set([...(best ? [best] : []), ...this.endpoints.keys()])) {
      if (this.closing) throw callError("", "UNAVAILABLE", "the client is closed");
      const suspect = (): void => this.endpoints.get(address)?.connections.forEach((each) => void each.suspect());
      const timer = setTimeout(suspect, STRAGGLER_MS);
      try {
        return await attempt(address);
      } catch (error) {
        failure ??= error;
      } finally {
        clearTimeout(timer);
      }
    }
    throw failure ?? callError("", "UNAVAILABLE", "the client has no address");
  }

  pin(): Promise<Channel> {
    const root = this.parent ?? this;
    return root.atAnyAddress(async (address) => {
      const pinned = new Channel([address], this.options, root);
      root.dependents.add(pinned);
      await pinned.open();
      return pinned;
    });
  }

  connectionTo(address: Address): RpcConnection {
    const connection = new RpcConnection(address, this.options, this.parent !== undefined, this);
    this.connections.add(connection);
    return connection;
  }

  opened(connection: RpcConnection): void {
    this.commands = connection.commands;
    this.hasConnected = true;
    this.balancer.add(connection);
    for (const call of [...this.queue]) {
      call.unqueue?.();
      if (call.body === WAIT) call.succeed({ type: "null" });
      else this.send(call);
    }
  }

  moved(connection: RpcConnection): void {
    // The connection refills its map in place, and the gateway knows by a new map that it must ask again.
    this.commands = new Map(connection.commands);
  }

  down(reason: string): void {
    this.downReason = reason;
    if (this.failsFast) for (const call of [...this.queue]) if (!call.seeksOutcome) unavailable(call, reason);
  }

  /** Whether the latest attempt to connect has failed at every address. */
  get isDown(): boolean {
    return [...this.endpoints.values()].every((endpoint) => endpoint.isDown);
  }

  private get failsFast(): boolean {
    return this.options.failFast === true && this.isDown;
  }

  retired(connection: RpcConnection): void {
    this.balancer.remove(connection);
    this.endpoints.get(connection.address)?.retired(connection);
  }

  /** Whether calls may be spread further than the caller has said. They may not if they might depend on sharing a connection. */
  private maySpread({ server }: RpcConnection): boolean {
    return this.parent === undefined && (this.options.connections !== undefined || server.hasConnectionState === false);
  }

  private mayGrow(connection: RpcConnection): boolean {
    return typeof this.options.connections !== "number" && this.maySpread(connection);
  }

  /** Keeps an endpoint for each address of a name, besides the address that the name's own endpoint has reached. */
  private async discover(named: Endpoint, found: Map<string, Endpoint>): Promise<void> {
    const [known] = [named, ...found.values()].flatMap((endpoint) => endpoint.connections);
    if (known?.remoteAddress === undefined || !this.maySpread(known)) return;
    const ips = await addressesOf(named.address, known.remoteAddress, this.options.lookup);
    if (ips === undefined || this.closing) return;
    const reached = named.connections.map((connection) => connection.remoteAddress);
    for (const connection of named.connections) if (!ips.includes(connection.remoteAddress ?? "")) connection.drain();
    const wanted = ips.filter((ip) => !reached.includes(ip));
    for (const [ip, endpoint] of found) {
      if (wanted.includes(ip)) continue;
      endpoint.stop();
      found.delete(ip);
      this.endpoints.delete(endpoint.address);
    }
    for (const ip of wanted.filter((each) => !found.has(each))) {
      const endpoint = this.addEndpoint({ ...named.address, ip, label: `${named.address.label} (${ip})` });
      found.set(ip, endpoint);
      void Promise.allSettled(endpoint.open());
    }
  }

  private maintain(): void {
    for (const [named, found] of this.named) void this.discover(named, found);
    for (const endpoint of this.endpoints.values()) endpoint.sweep();
  }

  closed(connection: RpcConnection): void {
    this.connections.delete(connection);
    if (this.connections.size > 0) return;
    this.parent?.dependents.delete(this);
    this.onEmpty?.();
  }

  /**
   * Applies the options and the trace to a new call, and sends the call.
   * If the call opens a `stream`, the timeout and the signal cover the whole stream, and the client's default timeout does not apply.
   */
  submit(call: PendingCall, options: CallOptions, trace?: ClientCallEvent, stream?: Limited): void {
    const own = stream === undefined ? (options.timeout ?? this.options.timeout) : options.timeout;
    if (options.idempotencyKey !== undefined) call.key = { value: options.idempotencyKey, givenBy: "caller" };
    call.wireOptions ??= wireOptionsOf(options, trace);
    const timeout = limit(stream ?? call, own ?? 0, options);
    if (timeout > 0) call.deadline = performance.now() + timeout;
    if ((own !== undefined || timeout > 0) && stream === undefined) call.outlast(timeout);
    this.balancer.earnRetry();
    this.send(call);
  }

  private send(call: PendingCall): void {
    if (call.done) return;
    if (isPublish(call, this.commands)) {
      this.publishes.send(call);
      return;
    }
    const connection = this.balancer.pick();
    const workers = connection?.server.worker?.count ?? 1;
    if (connection !== undefined && workers > 1 && connection.waitingCalls > 0 && this.mayGrow(connection))
      this.endpoints.get(connection.address)?.grow(workers);
    if (connection === undefined) this.strand(call);
    else connection.send(call);
  }

  /** Queues or fails a call for which no connection is ready. */
  private strand(call: PendingCall): void {
    if (this.closing) unavailable(call, "the client is closed");
    else if (this.parent !== undefined) unavailable(call, `the client is pinned, and ${this.downReason}`);
    else if (this.failsFast && !call.seeksOutcome) unavailable(call, this.downReason);
    else this.enqueue(call);
  }

  private enqueue(call: PendingCall): void {
    const { maxQueue = 10_000, queueTimeout = 10_000 } = this.options;
    if (this.queue.size >= maxQueue) {
      unavailable(call, `${this.downReason}, and ${maxQueue} calls are waiting already (maxQueue)`);
      return;
    }
    const giveUp = (): void => unavailable(call, `no connection came within ${queueTimeout} ms: ${this.downReason}`);
    const timer = call.seeksOutcome && call.deadline !== undefined ? undefined : setTimeout(giveUp, queueTimeout);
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

  overloaded(call: PendingCall, error: RpcError, from: RpcConnection): void {
    // A service that relays its callers' streams needs more of them than one connection may have.
    const needsAnother = error.reason === "too-many-streams" && this.mayGrow(from) && !this.closing;
    const another = needsAnother ? this.endpoints.get(from.address)?.addConnection() : undefined;
    if (another !== undefined) {
      call.connection = undefined;
      another.then(
        (connection) => call.done || connection.send(call),
        () => call.fail(error),
      );
      return;
    }
    const other =
      this.closing || call.done || isPublish(call, this.commands)
        ? undefined
        : this.balancer.elsewhere(call, from, error);
    if (other === undefined) call.fail(error);
    else other.send(call);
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
    clearInterval(this.timer);
    for (const call of [...this.queue]) unavailable(call, "the client is closed");
    const empty = new Promise<void>((resolve) => {
      this.onEmpty = resolve;
      if (this.connections.size === 0) resolve();
    });
    const leave = (): void => {
      for (const endpoint of this.endpoints.values()) endpoint.stop();
      for (const connection of [...this.connections]) {
        for (const tell of [...connection.streams]) tell(cause);
        connection.drain();
      }
    };
    this.publishes.whenReleased(leave);
    const timer = setTimeout(() => {
      leave();
      for (const connection of [...this.connections]) connection.close(cause);
    }, timerDelay(grace));
    await Promise.all([empty, ...[...this.dependents].map((each) => each.close(grace))]);
    clearTimeout(timer);
  }
}

function unavailable(call: PendingCall, why: string): void {
  call.fail(outcomeError(call.command, "UNAVAILABLE", why));
}
