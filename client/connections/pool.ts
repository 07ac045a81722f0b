// A client's connections. The pool keeps them open, and queues calls while no connection is ready.

import { performance } from "node:perf_hooks";
import type { CommandTraits } from "../../protocol/description.js";
import { callError } from "../../protocol/error-line.js";
import type { RpcError } from "../../protocol/errors.js";
import { wireName } from "../../protocol/resp/request.js";
import { CommandCodec } from "../calls/codec.js";
import { type Limited, limit } from "../calls/limits.js";
import { PendingCall } from "../calls/pending-call.js";
import { bodyOf, wireOptionsOf } from "../calls/request.js";
import type { CallOptions, ClientOptions, OutgoingCall } from "../options.js";
import type { Address } from "../resp/address.js";
import type { ClientCallEvent } from "../tracing.js";
import { Balancer, DEFAULT_RETRIES } from "./balancer.js";
import { addressesOf } from "./discovery.js";
import { Endpoint, type EndpointOwner } from "./endpoint.js";
import { type ConnectionEvents, RpcConnection } from "./rpc-connection.js";

/** How long `open` waits for the other connections once one is up. */
const STRAGGLER_MS = 250;
/** How often names are looked up again, and idle connections are let go. */
const MAINTAIN_MS = 5000;
/** An untyped client may be given any number of names. */
const MOST_CODECS = 10_000;
/** The body of a call that only waits in the queue, and is never sent. */
const WAIT = bodyOf([]);

export class Pool implements ConnectionEvents, EndpointOwner {
  /** The server's commands, by name in capitals. They come from the newest connection. */
  commands: ReadonlyMap<string, CommandTraits> = new Map();
  private readonly endpoints: Map<Address, Endpoint> = new Map();
  /** The endpoint of each address that the caller gave, with those of its name's other IP addresses. */
  private readonly named: Map<Endpoint, Map<string, Endpoint>>;
  /** How many connections are kept open to each server. */
  private readonly kept: number;
  private timer: NodeJS.Timeout | undefined = undefined;
  /** The latest PUBLISH. While it is under way, the next follows it on its connection, so that messages keep their order. */
  private lastPublish: PendingCall | undefined = undefined;
  private readonly connections: Set<RpcConnection> = new Set();
  private readonly balancer: Balancer;
  private readonly codecs: Map<string, CommandCodec> = new Map();
  private readonly queue: Set<PendingCall> = new Set();
  /** Why there is no connection. */
  private downReason = "the connection was closed";
  /** Whether any connection has been up, so that `commands` is known. */
  hasConnected = false;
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

  /** All views of a client share a command's codec, and so what it has learnt. */
  codecOf(command: string): CommandCodec {
    const known = this.codecs.get(command);
    if (known !== undefined) return known;
    const codec = new CommandCodec(command);
    if (this.codecs.size < MOST_CODECS) this.codecs.set(command, codec);
    return codec;
  }

  /** Tries the least busy address, and then the others. */
  async atAnyAddress<T>(attempt: (address: Address) => Promise<T>): Promise<T> {
    let failure: unknown;
    const best = this.balancer.pick()?.address;
    for (const address of new Set([...(best ? [best] : []), ...this.endpoints.keys()])) {
      if (this.closing) throw callError("", "UNAVAILABLE", "the client is closed");
      try {
        return await attempt(address);
      } catch (error) {
        failure ??= error;
      }
    }
    throw failure ?? callError("", "UNAVAILABLE", "the client has no address");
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
    this.commands = connection.commands;
  }

  down(reason: string): void {
    this.downReason = reason;
    if (this.failsFast) for (const call of [...this.queue]) unavailable(call, reason);
  }

  private get failsFast(): boolean {
    return this.options.failFast === true && [...this.endpoints.values()].every((endpoint) => endpoint.isDown);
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
    for (const connection of named.connections) if (!ips.includes(connection.remoteAddress ?? "")) connection.leave();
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
    call.wireOptions = wireOptionsOf(options, trace);
    const timeout = limit(stream ?? call, own ?? 0, options);
    if (timeout > 0) call.deadline = performance.now() + timeout;
    if ((own !== undefined || timeout > 0) && stream === undefined) call.outlast(timeout);
    this.balancer.earnRetry();
    this.send(call);
  }

  private send(call: PendingCall): void {
    if (call.done) return;
    const connection = this.connectionFor(call);
    if (connection !== undefined) connection.send(call);
    else if (this.closing) unavailable(call, "the client is closed");
    else if (this.parent !== undefined) unavailable(call, `the client is pinned, and ${this.downReason}`);
    else if (this.failsFast) unavailable(call, this.downReason);
    else this.enqueue(call);
  }

  private connectionFor(call: PendingCall): RpcConnection | undefined {
    if (isPublish(call)) {
      const { lastPublish } = this;
      const followed = lastPublish?.done === false ? (lastPublish.connection as RpcConnection | undefined) : undefined;
      this.lastPublish = call;
      return followed?.phase === "ready" ? followed : this.balancer.pick();
    }
    const connection = this.balancer.pick();
    const workers = connection?.server.worker?.count ?? 1;
    if (connection !== undefined && workers > 1 && connection.waitingCalls > 0 && this.mayGrow(connection))
      this.endpoints.get(connection.address)?.grow(workers);
    return connection;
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

  overloaded(call: PendingCall, error: RpcError, from: RpcConnection): void {
    // A service that relays its callers' streams needs more of them than one connection may have.
    const needsAnother = error.message.includes("--max-cursors") && this.mayGrow(from) && !this.closing;
    const another = needsAnother ? this.endpoints.get(from.address)?.addConnection() : undefined;
    if (another !== undefined) {
      call.connection = undefined;
      another.then(
        (connection) => call.done || connection.send(call),
        () => call.fail(error),
      );
      return;
    }
    const other = this.closing || call.done || isPublish(call) ? undefined : this.balancer.elsewhere(call, from, error);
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
    for (const endpoint of this.endpoints.values()) endpoint.stop();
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

const isPublish = ({ command }: PendingCall): boolean => command.length === 7 && wireName(command) === "PUBLISH";

function unavailable(call: PendingCall, why: string): void {
  call.fail(callError(call.command, "UNAVAILABLE", `${why}; the call did not run`));
}
