// The connections to one server. Some are kept open at all times. More are opened while calls queue up, one for each worker.

import { bareTextOf, callError } from "../../protocol/error-line.js";
import type { Address } from "../resp/address.js";
import { retryIfWorkerStopping } from "../resp/handshake.js";
import { failuresAfterLoss, pauseAfter } from "./backoff.js";
import type { RpcConnection } from "./rpc-connection.js";

/** What an endpoint needs of its channel. */
export interface EndpointOwner {
  /** Makes a connection that is not open yet. */
  connectionTo(address: Address): RpcConnection;
  opened(connection: RpcConnection): void;
  /** Says why a connection is missing. */
  down(reason: string): void;
}

/** A place for a connection that is kept open. */
interface Slot {
  connection: RpcConnection | undefined;
  failures: number;
  since: number;
  timer: NodeJS.Timeout | undefined;
}

/** After a further connection has failed to open, or has not reached a new worker, the next attempt waits this long. */
const GROWTH_PAUSE_MS = 1000;

/** An eager endpoint's pauses stop growing after this many failures, at under half a second. */
const EAGER_FAILURES = 4;

/** With the default --max-cursors, this many connections hold as many streams as a worker has calls in flight. */
const MOST_EXTRAS = 80;

export class Endpoint {
  /** Whether the latest attempt to connect has failed. */
  isDown = false;
  private readonly slots: Slot[];
  /** The connections that were opened because calls queued up, each with its count of calls at the last sweep. */
  private readonly extras: Map<RpcConnection, number> = new Map();
  private another: Promise<RpcConnection> | undefined = undefined;
  private growing = false;
  private growAfter = 0;
  private stopped = false;

  constructor(
    readonly address: Address,
    kept: number,
    /** A client that fails its calls while the server is down must notice soon that the server is back. */
    private readonly reconnects: "never" | "patiently" | "eagerly",
    private readonly owner: EndpointOwner,
  ) {
    this.slots = Array.from({ length: kept }, () => ({
      connection: undefined,
      failures: 0,
      since: 0,
      timer: undefined,
    }));
  }

  get connections(): RpcConnection[] {
    return [...this.slots.flatMap((slot) => slot.connection ?? []), ...this.extras.keys()];
  }

  /** Gives the first attempt of each connection that is kept open. */
  open(): Promise<void>[] {
    return this.slots.map((slot) => this.fill(slot));
  }

  /** An address that is known to be down gets one attempt at a time, or the backoff would count for little. */
  private connect(): Promise<RpcConnection> {
    return retryIfWorkerStopping(
      () => this.connectOnce(),
      () => !this.stopped && !this.isDown,
    );
  }

  private async connectOnce(): Promise<RpcConnection> {
    const connection = this.owner.connectionTo(this.address);
    await connection.open();
    if (this.stopped) connection.drain();
    if (connection.phase !== "ready")
      throw callError("", "UNAVAILABLE", `${this.address.label} closed the connection`, { reason: "peer-closed" });
    return connection;
  }

  private async fill(slot: Slot): Promise<void> {
    try {
      slot.connection = await this.connect();
      slot.since = Date.now();
      this.isDown = false;
    } catch (error) {
      const message = bareTextOf(error);
      this.isDown = true;
      this.owner.down(message);
      slot.failures++;
      this.refill(slot);
      throw Object.assign(error as Error, { message });
    }
    this.owner.opened(slot.connection);
  }

  private refill(slot: Slot): void {
    if (this.stopped || this.reconnects === "never") return;
    const failures = this.reconnects === "eagerly" ? Math.min(slot.failures, EAGER_FAILURES) : slot.failures;
    slot.timer = setTimeout(() => this.fill(slot).catch(() => {}), pauseAfter(failures));
  }

  retired(connection: RpcConnection): void {
    this.extras.delete(connection);
    const slot = this.slots.find((each) => each.connection === connection);
    if (slot === undefined) return;
    slot.connection = undefined;
    const orderly = connection.phase === "draining" || connection.expectsClose;
    slot.failures = orderly ? 0 : failuresAfterLoss(slot.failures, Date.now() - slot.since, connection.hasWorked);
    this.owner.down(
      `the connection to ${this.address.label} ended (${connection.cause?.message ?? "the server is shutting down"})`,
    );
    this.refill(slot);
  }

  /** Opens a connection to another of the server's workers, if it has one. */
  grow(workers: number): void {
    if (this.growing || this.slots.length + this.extras.size >= workers || Date.now() < this.growAfter) return;
    this.growing = true;
    void this.reachNewWorker(workers).finally(() => {
      this.growing = false;
    });
  }

  /** Opens one more connection, to any worker. Those who ask at the same time share it. Gives undefined if there are too many. */
  addConnection(): Promise<RpcConnection> | undefined {
    if (this.extras.size >= MOST_EXTRAS) return undefined;
    this.another ??= this.connect()
      .then((connection) => {
        this.extras.set(connection, -1);
        this.owner.opened(connection);
        return connection;
      })
      .finally(() => {
        this.another = undefined;
      });
    return this.another;
  }

  /** The server deals by the client's address, which other clients may share. A connection that repeats a worker is held open meanwhile. */
  private async reachNewWorker(workers: number): Promise<void> {
    const repeats: RpcConnection[] = [];
    try {
      while (repeats.length < workers) {
        const connection = await this.connect();
        const number = connection.server.worker?.number;
        if (this.connections.every(({ server }) => server.worker?.number !== number)) {
          this.extras.set(connection, -1);
          this.owner.opened(connection);
          return;
        }
        repeats.push(connection);
      }
      this.growAfter = Date.now() + GROWTH_PAUSE_MS;
    } catch {
      this.growAfter = Date.now() + GROWTH_PAUSE_MS;
    } finally {
      for (const connection of repeats) connection.drain();
    }
  }

  /** Lets go of the further connections that have had no call since the last sweep, or whose worker a kept connection has reached. */
  sweep(): void {
    const kept = this.slots.map(({ connection }) => connection?.server.worker?.number);
    for (const [connection, calls] of this.extras) {
      const isIdle = connection.calls === calls && connection.load === 0;
      const isRepeat = connection.streams.size === 0 && kept.includes(connection.server.worker?.number);
      if (isIdle || isRepeat) connection.drain();
      else this.extras.set(connection, connection.calls);
    }
  }

  /** Opens no more connections, and closes each once its calls are answered. */
  stop(): void {
    this.stopped = true;
    for (const slot of this.slots) clearTimeout(slot.timer);
    for (const connection of this.connections) connection.drain();
  }
}
