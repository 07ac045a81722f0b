// Which ready connection takes a call, and whether an unanswered call is sent again.
// The client's pool and the gateway's shared connections both use it. They differ in when they open connections.

import type { RpcError } from "../../protocol/errors.js";
import { wireName } from "../../protocol/resp/request.js";
import type { PendingCall } from "../calls/pending-call.js";
import type { RpcConnection } from "./rpc-connection.js";

export interface BalancerPolicy {
  /** Among equally busy connections, either each takes its turn, or the oldest takes every call. */
  ties: "take-turns" | "oldest";
  /** How many times one call may be sent again. */
  retries: number;
  /** Whether an idempotent call is sent again after its connection was lost, although the call may have run. */
  resendIdempotent: boolean;
}

export const DEFAULT_RETRIES = 3;

export class Balancer {
  private connections: readonly RpcConnection[] = [];
  private turn = 0;

  constructor(private readonly policy: BalancerPolicy) {}

  /** The connections that take calls, oldest first. Later changes leave the array that was given out alone. */
  get ready(): readonly RpcConnection[] {
    return this.connections;
  }

  add(connection: RpcConnection): void {
    this.connections = [...this.connections, connection];
  }

  remove(connection: RpcConnection): void {
    this.connections = this.connections.filter((other) => other !== connection);
  }

  /** The least busy connection, or undefined if no connection is ready. */
  pick(): RpcConnection | undefined {
    const { connections } = this;
    if (connections.length < 2) return connections[0];
    if (this.policy.ties === "take-turns") this.turn = (this.turn + 1) % connections.length;
    let best = connections[this.turn];
    for (let i = 1; i < connections.length; i++) {
      const other = connections[(this.turn + i) % connections.length];
      if (other.load < best.load) best = other;
    }
    return best;
  }

  /** Says whether a call that went unanswered with `error` may be sent again. If so, it takes the call off its connection. */
  prepareResend(call: PendingCall, error: RpcError): boolean {
    const { retries, resendIdempotent } = this.policy;
    const safe = !error.mayHaveRun || (resendIdempotent && error.code === "CONNECTION_LOST" && isIdempotent(call));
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
