// The servers of one namespace, and which of them to try first.

import { setTimeout as delay } from "node:timers/promises";
import { ignore } from "../../client/ignore.js";
import type { Address } from "../../client/resp/address.js";
import { DEFAULT_CONNECT_TIMEOUT, retryIfWorkerStopping } from "../../client/resp/handshake.js";
import { errorLineOf } from "../../client/resp/reply.js";
import { FEATURE, type ServerTraits } from "../../protocol/description.js";
import { callError, parseErrorLine } from "../../protocol/error-line.js";
import { printable } from "../../protocol/errors.js";
import { decode } from "../../protocol/msgpack/decode.js";
import { unreachable } from "../failure.js";
import { PrivateConnection } from "./private-connection.js";

const PING_TIMEOUT_MS = 1000;

async function answersPing(address: Address): Promise<boolean> {
  const opening = PrivateConnection.open(address);
  const answered = opening.then((connection) => connection.ask(["PING"], () => true)).catch(() => false);
  const isAlive = await Promise.race([answered, delay(PING_TIMEOUT_MS, false, { ref: false })]);
  opening.then((connection) => connection.close(), ignore);
  return isAlive;
}

export class Servers {
  /** The address that last worked. */
  private first = 0;
  /** The addresses that are being watched, each with the watch that was last asked for meanwhile. */
  private readonly watched: Map<Address, (() => void) | undefined> = new Map();
  private kind: Promise<boolean> | undefined = undefined;
  private features: string[] = [];

  constructor(readonly addresses: readonly Address[]) {}

  /** Tries the addresses in turn, and fails with a 502 that gives each one's cause. */
  async reach<T>(open: (address: Address) => Promise<T>): Promise<T> {
    const { addresses, first } = this;
    const causes: unknown[] = [];
    for (let i = 0; i < addresses.length; i++) {
      const turn = (first + i) % addresses.length;
      try {
        const opened = await retryIfWorkerStopping(() => open(addresses[turn]));
        this.first = turn;
        return opened;
      } catch (error) {
        causes.push(error);
      }
    }
    // Another kind of server may be running by the time that an address works again.
    this.kind = undefined;
    throw unreachable(causes);
  }

  /**
   * Looks again in a moment. If `isWaiting` then, and the server does not answer a ping either, it counts as frozen: new connections
   * go to the next address. The kernel of a frozen server still accepts connections.
   */
  watch(address: Address, isWaiting: () => boolean): void {
    const { addresses } = this;
    if (addresses.length < 2) return;
    if (this.watched.has(address)) {
      this.watched.set(address, () => this.watch(address, isWaiting));
      return;
    }
    this.watched.set(address, undefined);
    setTimeout(async () => {
      const isFrozen = isWaiting() && !(await answersPing(address));
      const next = this.watched.get(address);
      this.watched.delete(address);
      next?.();
      if (isFrozen && addresses[this.first] === address) this.first = (this.first + 1) % addresses.length;
    }, PING_TIMEOUT_MS).unref();
  }

  /**
   * Whether the servers run respack. A respack server has state that the gateway cannot see, and reads inline arguments
   * as JSON.
   */
  isRespack(): Promise<boolean> {
    this.kind ??= this.reach(async (address) => {
      const connection = await PrivateConnection.open(address);
      const timer = setTimeout(() => connection.close(), DEFAULT_CONNECT_TIMEOUT);
      const answer = await connection
        .ask(["RPC.DESCRIBE", "BRIEF"], (value) => value)
        .finally(() => {
          clearTimeout(timer);
          connection.close();
        });
      const refusal = errorLineOf(answer) ?? "";
      const { code, reason } = parseErrorLine("RPC.DESCRIBE", refusal);
      if (code === "OVERLOADED" || code === "UNAVAILABLE" || reason === "too-many-connections")
        throw callError("", "UNAVAILABLE", `${address.label} is busy (${printable(refusal)})`, { reason });
      // "Unknown command" proves that the server is of another kind. After any other error, the gateway asks again next
      // time.
      if (refusal !== "" && reason !== "unknown-command") this.kind = undefined;
      if (answer.type === "bulk") this.features = (decode(answer.value) as ServerTraits).features ?? [];
      return answer.type === "bulk";
    });
    return this.kind;
  }

  forgetKind(): void {
    this.kind = undefined;
  }

  /** Whether the servers have RPC.WITH. An older server is asked each time, since it may have been replaced. */
  async takesOptions(): Promise<boolean> {
    if (!this.features.includes(FEATURE.with)) this.kind = undefined;
    return (await this.isRespack()) && this.features.includes(FEATURE.with);
  }

  /**
   * The address that a MOVED error from the server at `from` points to, with the same login. Gives undefined for any
   * other error.
   */
  redirection(errorLine: string, from: Address): { address: Address; listed: boolean } | undefined {
    const [, given, port] = /^MOVED \d+ \[?([\w.:-]*?)\]?:(\d{1,5})$/.exec(errorLine) ?? [];
    if (port === undefined || Number(port) > 65535 || !("host" in from.target)) return undefined;
    const host = given || from.target.host;
    const label = `${host.includes(":") ? `[${host}]` : host}:${port}`;
    const listed = this.addresses.find((address) => address.label === label);
    return {
      address: listed ?? { ...from, label, target: { host, port: Number(port) } },
      listed: listed !== undefined,
    };
  }
}
