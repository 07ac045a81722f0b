// All the connections of one worker: their hooks, the limits that hold across them, and the drain.

import { type ErrorReply, errorReply } from "../protocol/errors.js";
import { andThen, isThenable } from "../protocol/maybe-async.js";
import type { Call } from "./call/call.js";
import type { RouteTable } from "./call/route-table.js";
import { schedulerOf } from "./call/schedule.js";
import { Connection, type ConnectionOwner } from "./connection/connection.js";
import type { Snapshot } from "./connection/movable.js";
import type { Transport } from "./connection/transport.js";
import type { ConnectionInfo } from "./define/context.js";
import type { Scheduler } from "./overload/scheduler.js";
import type { Subscriptions } from "./pubsub/subscriptions.js";
import { TICK_MS } from "./runtime/load.js";
import { MODEST_BYTES } from "./runtime/memory.js";
import type { Runtime } from "./runtime/runtime.js";

/** How long our client gets to hang up by itself in a drain, once its calls are answered. */
const DRAIN_GRACE_MS = 1000;

/** How long connections get to move once their calls have been given up. */
const LAST_MOVES_MS = 400;

/** How long readers get to fetch the error of a stream that has been given up. */
const LAST_FETCH_MS = 100;

/** What a drain needs in order to move connections, in place of closing them. */
export interface Mover {
  /** Whether a move that has begun has not ended. */
  readonly isBusy: boolean;
  /** Moves the connection, or drains it if it cannot move. */
  take(connection: Connection): void;
  /** How much longer to wait, if `maxWaitMs` counts from when a connection's turn to move last came. */
  extend(maxWaitMs: number): number;
  /** Gives up whatever keeps the connections from moving. */
  hurry(): void;
  /** Reports the connections that have not left yet as closed, and drains them. */
  giveUp(): void;
}

export class Connections implements ConnectionOwner {
  lastServed: Connection | undefined = undefined;
  readonly scheduler: Scheduler<Call>;
  readonly all: Set<Connection> = new Set();
  /** The connections whose `disconnect` hook is owed, each with the `connect` hook that must finish first. */
  private readonly owedDisconnect: Map<Connection, PromiseLike<unknown> | undefined> = new Map();
  private disconnectsRunning = 0;
  private readonly timer: NodeJS.Timeout = setInterval(() => this.tick(), TICK_MS).unref();
  /** Called when a connection has opened or closed. */
  onChange: (() => void) | undefined = undefined;
  private sweepInMs = 0;
  private lastId = 0;
  private mover: Mover | undefined = undefined;
  private onQuiet: (() => void) | undefined = undefined;

  constructor(
    readonly runtime: Runtime,
    readonly routes: RouteTable,
    readonly subscriptions: Subscriptions,
  ) {
    this.scheduler = schedulerOf(runtime);
  }

  get size(): number {
    return this.all.size;
  }

  /** How many connections come from each address. */
  countByAddress(): Record<string, number> {
    const counts: Record<string, number> = {};
    for (const { session } of this.all)
      counts[session.info.address ?? ""] = (counts[session.info.address ?? ""] ?? 0) + 1;
    return counts;
  }

  /** Makes a connection. Call `runConnectHook` once the transport is wired to it. */
  open(transport: Transport, peer: Omit<ConnectionInfo, "id">): Connection {
    const connection = new Connection(this, transport, { id: ++this.lastId, ...peer });
    this.all.add(connection);
    this.onChange?.();
    return connection;
  }

  /** Gives a new connection what it had on another worker, except for what the app's hooks decide on. */
  adopt({ session, cursors, transport }: Connection, snapshot: Snapshot): void {
    session.restore(snapshot);
    for (const cursor of snapshot.interruptedCursors) cursors.interruptedElsewhere.add(cursor);
    transport.send(snapshot.unsent, snapshot.unsent.length);
  }

  remove(connection: Connection): void {
    this.all.delete(connection);
    this.onChange?.();
    if (this.lastServed === connection) this.lastServed = undefined;
    this.runDisconnectHook(connection);
    this.checkQuiet();
  }

  /** Makes a connection's state and runs the `connect` hook. Parsing waits for both. */
  runConnectHook(connection: Connection): void {
    const { runtime } = this;
    const replyTo = (error: unknown): ErrorReply => runtime.toErrorReply(error, { hook: "connect" });
    try {
      const refusal = this.letIn(connection)?.then(() => undefined, replyTo);
      if (refusal !== undefined)
        connection.waitFor(
          refusal,
          (reply, timeout) => (reply ?? timeout) && connection.finish(reply ?? replyTo(timeout)),
        );
    } catch (error) {
      connection.finish(replyTo(error));
    }
    if (runtime.draining.aborted) this.dismiss(connection);
  }

  /** Runs the `state` and `connect` hooks. It gives a promise only if one of them does, and throws or rejects as they do. */
  letIn(connection: Connection): Promise<unknown> | undefined {
    const { runtime } = this;
    const { app } = runtime;
    const { session } = connection;
    const outcome = andThen(app.state?.(), (state) => {
      if (app.state) session.changeCaller({ state });
      return app.connect?.(session.hookContext(runtime));
    });
    const pending = isThenable(outcome) ? Promise.resolve(outcome) : undefined;
    if (app.disconnect) this.owedDisconnect.set(connection, pending);
    return pending;
  }

  /** Runs the `disconnect` hook, if the `connect` hook let the connection in. */
  runDisconnectHook(connection: Connection): void {
    if (!this.owedDisconnect.has(connection)) return;
    const { runtime } = this;
    const ctx = connection.session.hookContext(runtime);
    this.disconnectsRunning++;
    Promise.resolve(this.owedDisconnect.get(connection))
      .then(
        // An async `state` hook may have finished only after the connection closed.
        () =>
          runtime.app.disconnect?.(ctx.state === undefined ? { ...ctx, state: connection.session.caller.state } : ctx),
        () => {},
      )
      .catch((error: unknown) => runtime.logUnexpected(error, { hook: "disconnect" }, { user: ctx.user }))
      .finally(() => {
        this.disconnectsRunning--;
        this.checkQuiet();
      });
    this.owedDisconnect.delete(connection);
  }

  /** As a last resort, closes the connection whose closing frees the most memory. */
  closeLargestIfOverfull(): void {
    const { memory, log, counters } = this.runtime;
    if (!memory.overfull) return;
    const freed = (connection: Connection | undefined): number =>
      connection ? connection.account.bytes - connection.handlerAccount.bytes : MODEST_BYTES;
    let largest: Connection | undefined;
    for (const connection of this.all) if (freed(connection) > freed(largest)) largest = connection;
    if (largest === undefined) return;
    log.warn(
      { address: largest.session.info.address, bytes: largest.account.bytes },
      "Closed the connection that held the most memory (--max-memory).",
    );
    counters.refused("memory");
    largest.destroy();
  }

  private tick(): void {
    const { load, draining, settings } = this.runtime;
    load.tick();
    this.sweepInMs -= TICK_MS;
    if (this.sweepInMs > 0) return;
    this.sweepInMs = Math.max(TICK_MS, Math.min(draining.aborted ? 250 : 1000, settings.stallTimeout / 8));
    for (const connection of this.all) this.closeIfStalled(connection, this.sweepInMs);
  }

  // Time is counted in ticks, so that time in which the event loop stood still does not count against a peer.
  private closeIfStalled(connection: Connection, elapsedMs: number): void {
    const { settings, counters } = this.runtime;
    const { stallTimeout } = settings;
    const { quietMs } = connection;
    const leaving = connection.isDraining && connection.idle;
    quietMs.input = connection.awaitsInput || leaving ? quietMs.input + elapsedMs : 0;
    quietMs.output = connection.transport.unsent > 0 ? quietMs.output + elapsedMs : 0;
    if (quietMs.output > stallTimeout) {
      counters.refused("stalled");
      connection.destroy();
    } else if (leaving) {
      if (quietMs.input > DRAIN_GRACE_MS) connection.finish();
    } else if (quietMs.input > stallTimeout) {
      counters.refused("stalled");
      connection.finish(
        errorReply.plain(`a half-sent request made no progress for ${stallTimeout} ms (--stall-timeout)`),
      );
    }
  }

  /**
   * Lets the calls in flight finish, and moves or closes every connection, within the drain timeout and a moment more.
   * While connections wait for their turn to move, the timeout starts again with each turn.
   */
  async drain(mover?: Mover): Promise<void> {
    const { runtime } = this;
    this.mover = mover;
    runtime.load.onIdle = () => this.checkQuiet();
    this.sweepInMs = 0;
    for (const connection of [...this.all]) this.dismiss(connection);
    runtime.startDraining();
    let isQuiet = await this.quietWhileMoving(runtime.settings.drainTimeout);
    if (!isQuiet && mover !== undefined) {
      this.warnOfCalls();
      mover.hurry();
      isQuiet = await this.quietWhileMoving(LAST_MOVES_MS);
      mover.giveUp();
    } else if (!isQuiet) this.warnOfCalls();
    if (!isQuiet) await this.giveUpCalls();
    clearInterval(this.timer);
  }

  /** Sends a connection away from a worker that is stopping. */
  dismiss(connection: Connection): void {
    if (this.mover === undefined) connection.drain();
    else this.mover.take(connection);
  }

  private warnOfCalls(): void {
    const { load, log } = this.runtime;
    if (load.inFlight > 0) log.warn({ calls: load.inFlight }, "Gave up the calls that outlasted --drain-timeout.");
  }

  private async giveUpCalls(): Promise<void> {
    const why = errorReply.shutDown;
    const streaming = [...this.all].filter((connection) => connection.hasCursors);
    for (const connection of streaming) connection.cursors.interrupt("all");
    if (streaming.length > 0) await this.quietWithin(LAST_FETCH_MS);
    for (const connection of this.all) {
      connection.abortAll(why);
      // This answers the requests that waited behind a barrier, and may start multiplexed calls.
      connection.wake();
      connection.abortAll(why);
      if (connection.session.multiplexed) connection.finish();
      connection.wake();
    }
    await this.quietWithin(250);
    for (const connection of this.all) connection.destroy();
    await this.quietWithin(250);
  }

  private async quietWhileMoving(maxWaitMs: number): Promise<boolean> {
    let ms = maxWaitMs;
    do {
      if (await this.quietWithin(ms)) return true;
      ms = this.mover?.extend(maxWaitMs) ?? 0;
    } while (ms > 0);
    return false;
  }

  /** Says whether every connection closed, and every handler and hook ended, within `ms`. */
  private quietWithin(ms: number): Promise<boolean> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, ms, false);
      this.onQuiet = () => {
        clearTimeout(timer);
        resolve(true);
      };
      this.checkQuiet();
    });
  }

  /** To be called when something that a drain waits for has ended. */
  checkQuiet(): void {
    const isBusy = this.runtime.load.inFlight > 0 || this.disconnectsRunning > 0 || this.mover?.isBusy;
    if (this.all.size === 0 && !isBusy) this.onQuiet?.();
  }
}
