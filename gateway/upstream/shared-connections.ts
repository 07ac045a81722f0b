// The connections that all callers of a namespace share for typed calls.

import type { PendingCall } from "../../client/calls/pending-call.js";
import { Balancer, DEFAULT_RETRIES } from "../../client/connections/balancer.js";
import type { ConnectionEvents, RpcConnection } from "../../client/connections/rpc-connection.js";
import type { Address } from "../../client/resp/address.js";
import type { RpcError } from "../../protocol/errors.js";
import { Failure } from "../failure.js";
import type { Servers } from "./servers.js";
import { TypedConnection } from "./typed-connection.js";

/** One worker serves a connection, so it takes several connections to use all workers. */
const MOST_CONNECTIONS = 8;
/** After a further connection has failed to open, the next attempt waits this long. */
const PAUSE_MS = 1000;

export class SharedConnections implements ConnectionEvents {
  private readonly balancer: Balancer = new Balancer({
    ties: "oldest",
    retries: DEFAULT_RETRIES,
    resendIdempotent: false,
  });
  private readonly typed: WeakMap<RpcConnection, TypedConnection> = new WeakMap();
  /** The connection that takes all calls of this turn of the event loop, so that the calls leave in one write. */
  private chosen: TypedConnection | undefined = undefined;
  private opening: Promise<TypedConnection> | undefined = undefined;
  private failedAt = 0;
  private retiring = false;

  constructor(private readonly servers: Servers) {}

  /** The least busy connection, or undefined if there is none. */
  pick(): TypedConnection | undefined {
    if (this.chosen !== undefined) return this.chosen;
    const rpc = this.balancer.pick();
    if (rpc === undefined) return undefined;
    if (rpc.load > 0 && this.balancer.ready.length < MOST_CONNECTIONS && Date.now() - this.failedAt > PAUSE_MS)
      this.open().catch(() => (this.failedAt = Date.now()));
    const { progress } = rpc;
    this.servers.watch(
      rpc.address,
      () => rpc.progress === progress,
      () => this.leave(rpc.address),
    );
    this.chosen = this.typed.get(rpc);
    setImmediate(() => (this.chosen = undefined));
    return this.chosen;
  }

  /** Opens another connection, or joins the attempt that is under way. Rejects with a `Failure`. */
  open(): Promise<TypedConnection> {
    this.opening ??= this.add().finally(() => (this.opening = undefined));
    return this.opening;
  }

  private async add(): Promise<TypedConnection> {
    if (!(await this.servers.isRespack()))
      throw new Failure(404, "NO_ROUTE", "the upstream is no respack server, so it has no typed commands. Use /?cmd=");
    const connection = await this.servers.reach(async (address) => {
      const opened = await TypedConnection.open(address, this);
      await opened.describe().catch((error: unknown) => {
        opened.close();
        throw error;
      });
      return opened;
    });
    this.typed.set(connection.rpc, connection);
    if (connection.rpc.phase === "ready") this.balancer.add(connection.rpc);
    // The callers that wait for this connection get to send their calls before it is retired.
    if (this.retiring) setImmediate(() => this.retire());
    return connection;
  }

  private leave(address: Address): void {
    for (const rpc of this.balancer.ready) if (rpc.address === address) rpc.leave();
  }

  /** Closes each connection once its calls are answered. */
  retire(): void {
    this.retiring = true;
    for (const rpc of this.balancer.ready) rpc.leave();
  }

  retired(rpc: RpcConnection): void {
    this.balancer.remove(rpc);
    this.chosen = undefined;
  }

  closed(): void {}

  /** The new worker may have other commands and hooks, which a new connection learns in full. */
  moved(rpc: RpcConnection): void {
    rpc.leave();
  }

  overloaded(call: PendingCall, error: RpcError): void {
    call.fail(error);
  }

  /** A call that is known not to have run, as when a worker is replaced, goes to another connection. */
  unanswered(call: PendingCall, error: RpcError): void {
    if (!this.balancer.prepareResend(call, error)) {
      call.fail(error);
      return;
    }
    Promise.resolve(this.pick() ?? this.open()).then(
      (connection) => call.done || connection.rpc.send(call),
      (failure) => call.fail(failure),
    );
  }
}
