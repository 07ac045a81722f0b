// Which ready connection takes a call, and whether an unanswered call is sent again.

import { performance } from "node:perf_hooks";
import type { RpcError } from "../../protocol/errors.js";
import { wireName } from "../../protocol/resp/request.js";
import type { PendingCall } from "../calls/pending-call.js";
import type { Address } from "../resp/address.js";
import { FailureRecord } from "./outliers.js";
import type { RpcConnection } from "./rpc-connection.js";

export const DEFAULT_RETRIES = 3;
/** Giving up leaves the caller in doubt, so such a call gets more attempts. They are still counted, since the call may be what kills the workers. */
const RETRIES_WITH_KEY = 10;

/** Calls that were refused as OVERLOADED are sent again only within this share of all calls, so that retries add little load. */
const RETRY_SHARE = 0.1;
const MOST_RETRIES_SAVED = 50;
/** A connection counts as slow only past twice the latency of the quickest, and this much more. */
const LATENCY_SLACK_MS = 5;

export class Balancer {
  /** The connections that take calls, oldest first. */
  private connections: readonly RpcConnection[] = [];
  private servers: readonly Address[] = [];
  /** The records of `servers`, or none if there is only one server. */
  private records: readonly FailureRecord[] = [];
  /** A server's record outlasts its connections. */
  private readonly recordOf: WeakMap<Address, FailureRecord> = new WeakMap();
  private turn = 0;
  private retryBudget = MOST_RETRIES_SAVED;

  constructor(
    /** How many times one call may be sent again. */
    private readonly retries: number | undefined,
    private readonly clock: { now(): number } = performance,
  ) {}

  add(connection: RpcConnection): void {
    this.change([...this.connections, connection]);
  }

  remove(connection: RpcConnection): void {
    this.change(this.connections.filter((other) => other !== connection));
  }

  private change(connections: RpcConnection[]): void {
    this.connections = connections;
    this.servers = [...new Set(connections.map(({ address }) => address))];
    const { recordOf } = this;
    const compared = this.servers.length > 1 ? this.servers : [];
    for (const address of compared) if (!recordOf.has(address)) recordOf.set(address, new FailureRecord());
    this.records = compared.map((address) => recordOf.get(address) as FailureRecord);
    for (const connection of connections) {
      connection.measuresLatency = connections.length > 1;
      connection.health.server = compared.length > 0 ? recordOf.get(connection.address) : undefined;
    }
  }

  /** The best connection, or undefined if no connection is ready. With `except`, it is a healthy connection to another server. */
  pick(except?: Address): RpcConnection | undefined {
    const { connections, servers, records } = this;
    if (connections.length < 2) return except === undefined ? connections[0] : undefined;
    const now = this.clock.now();
    for (const record of records) record.judge(now, records);
    // Servers take turns, but a server's oldest connection goes first, so that its others fall idle when they are not needed.
    const favoured = servers[this.turn++ % servers.length];
    let usual = Number.POSITIVE_INFINITY;
    if (servers.length > 1)
      for (const { health } of connections)
        if (!health.isAvoided(now)) usual = Math.min(usual, health.latencyAt(now) * 2 + LATENCY_SLACK_MS);
    let best: RpcConnection | undefined;
    let bestCost = Number.POSITIVE_INFINITY;
    for (const connection of connections) {
      const { health, address, load } = connection;
      const isAvoided = health.isAvoided(now);
      if (except !== undefined && (address === except || isAvoided)) continue;
      const slowness = Math.max(1, health.latencyAt(now) / usual);
      const cost = (load + (address === favoured ? 0.9 : 1)) * slowness * (health.silent ? 1e12 : isAvoided ? 1e6 : 1);
      if (cost < bestCost) [best, bestCost] = [connection, cost];
    }
    best?.health.server?.chosen(now);
    return best;
  }

  /** Each new call earns a share of a retry. */
  earnRetry(): void {
    this.retryBudget = Math.min(this.retryBudget + RETRY_SHARE, MOST_RETRIES_SAVED);
  }

  /** Gives a connection to another server for a call that `from` refused as OVERLOADED, if the budget allows. */
  elsewhere(call: PendingCall, from: RpcConnection, error: RpcError): RpcConnection | undefined {
    const other = this.retryBudget >= 1 ? this.pick(from.address) : undefined;
    if (other === undefined || !this.prepareResend(call, error)) return undefined;
    this.retryBudget--;
    return other;
  }

  /** Says whether a call that went unanswered with `error` may be sent again. If so, it takes the call off its connection. */
  prepareResend(call: PendingCall, error: RpcError): boolean {
    const hasKey = call.key !== undefined;
    const safe = hasKey
      ? error.reason !== "no-keys" && error.code !== "BAD_REPLY"
      : !error.mayHaveRun || (error.code === "CONNECTION_LOST" && isIdempotent(call));
    const retries = this.retries ?? (hasKey ? RETRIES_WITH_KEY : DEFAULT_RETRIES);
    if (!safe || call.staysOnConnection || call.resends >= retries) return false;
    call.resends++;
    call.mayHaveRun ||= error.mayHaveRun;
    call.connection = undefined;
    return true;
  }
}

/** Only the server that had the call can say, because another server may run other code. */
function isIdempotent({ connection, command }: PendingCall): boolean {
  return connection?.commands.get(wireName(command))?.idempotent === true;
}
