// One process serving one app: what its connections share, and the limits that hold across them.

import { randomBytes } from "node:crypto";
import { performance } from "node:perf_hooks";
import { ErrorReply, errorReply, LimitError, messageOf } from "../../protocol/errors.js";
import type { Request } from "../../protocol/resp/request.js";
import { type Call, MODEST_BYTES } from "../call/call.js";
import type { Route, RouteTable } from "../call/route.js";
import type { CompiledApp } from "../compile.js";
import { Connection, type Transport } from "../connection/connection.js";
import type { AppSpec, HookContext } from "../define/app.js";
import type { ConnectionInfo } from "../define/context.js";
import { errorFields, type Logger } from "../define/log.js";
import { Subscriptions } from "../pubsub/subscriptions.js";
import type { Settings } from "../settings/settings.js";
import { BYTES_PER_VALUE } from "../validation/arguments.js";
import { isThenable } from "../validation/schema.js";
import { Counters } from "./counters.js";
import { DIALECTS, type Dialect } from "./dialect.js";
import { asAppError } from "./errors.js";

/** Runs the handlers of offloaded commands somewhere else. */
export interface Offloader {
  /** Copies the request. The function that it gives runs the call, and resolves to the encoded reply. */
  prepare(call: Call, request: Request): () => Promise<unknown>;
}

const TICK_MS = 50;
/** Past this multiple of the memory limit, refusing calls has not been enough. */
const LAST_RESORT = 1.25;
/** How long our client gets to hang up by itself in a drain, once its calls are answered. */
const DRAIN_GRACE_MS = 1000;

export class Service {
  readonly app: AppSpec;
  readonly commands: readonly Route[];
  readonly fallback: Route | undefined;
  readonly dialect: Dialect;
  readonly subscriptions: Subscriptions = new Subscriptions();
  readonly table: RouteTable;
  readonly publishRoute: Route | undefined;
  readonly hasLogins: boolean;
  readonly counters: Counters = new Counters();
  readonly connections: Set<Connection> = new Set();
  resources: unknown = undefined;
  /** The latest reading of `performance.now()`. */
  now: number = performance.now();
  lastServed: Connection | undefined = undefined;
  held = 0;
  inFlight = 0;
  draining = false;
  /** The longest that the event loop has been late, in milliseconds, since whoever reads this last set it to 0. */
  lag = 0;

  private lastTick: number = this.now;
  private sweepIn = 0;
  private readonly timer: NodeJS.Timeout;
  /** The connections whose `disconnect` hook is owed, each with the `connect` hook that must finish first. */
  private readonly welcomed: Map<Connection, PromiseLike<unknown> | undefined> = new Map();
  private hooksRunning = 0;
  private onQuiet: (() => void) | undefined = undefined;

  constructor(
    compiled: CompiledApp,
    readonly settings: Settings,
    readonly log: Logger,
    readonly offloader: Offloader,
  ) {
    this.app = compiled.spec;
    this.commands = compiled.commands;
    this.table = compiled.table;
    this.publishRoute = compiled.publish;
    this.fallback = compiled.fallback;
    this.dialect = DIALECTS[this.app.dialect ?? "respack"];
    this.hasLogins = this.app.authenticate !== undefined;
    this.timer = setInterval(() => this.tick(), TICK_MS).unref();
  }

  /** How much input may wait on one connection. */
  get inputLimit(): number {
    const { maxInput, maxMemory } = this.settings;
    return this.held > maxMemory ? Math.min(maxInput, MODEST_BYTES) : maxInput;
  }

  /** How many decoded values there is memory for. */
  get valueRoom(): number {
    return Math.min(Math.max(this.settings.maxMemory - this.held, MODEST_BYTES) / BYTES_PER_VALUE, 2 ** 29) | 0;
  }

  hookContext(): HookContext {
    return { resources: this.resources, log: this.log, publish: this.subscriptions.publish };
  }

  readClock(): number {
    this.now = performance.now();
    return this.now;
  }

  open(link: Transport, peer: Omit<ConnectionInfo, "id">): Connection {
    const connection = new Connection(this, link, { id: ++this.counters.connections, ...peer });
    this.connections.add(connection);
    return connection;
  }

  /** Makes a connection's state and runs the `connect` hook. Call it once the link is wired to the connection. */
  welcome(connection: Connection): void {
    const turnAway = (error: unknown): void => connection.finish(this.hookFailed("connect", error));
    try {
      connection.state = this.app.state?.();
      const outcome = this.app.connect?.(connection.hookContext());
      const pending = isThenable(outcome) ? Promise.resolve(outcome) : undefined;
      if (this.app.disconnect) this.welcomed.set(connection, pending);
      if (pending) connection.waitFor(pending, (_, error) => error !== undefined && turnAway(error));
    } catch (error) {
      turnAway(error);
    }
    if (this.draining) connection.wake();
  }

  remove(connection: Connection): void {
    this.connections.delete(connection);
    if (this.lastServed === connection) this.lastServed = undefined;
    this.seeOff(connection);
    this.checkQuiet();
  }

  /** Runs the `disconnect` hook, if it is owed. */
  seeOff(connection: Connection): void {
    if (!this.welcomed.has(connection)) return;
    const ctx = connection.hookContext();
    this.hooksRunning++;
    Promise.resolve(this.welcomed.get(connection))
      .then(
        () => this.app.disconnect?.(ctx),
        () => {},
      )
      .catch((error: unknown) => this.unexpected(error, { hook: "disconnect" }))
      .finally(() => {
        this.hooksRunning--;
        this.checkQuiet();
      });
    this.welcomed.delete(connection);
  }

  callLeft(): void {
    this.inFlight--;
    this.checkQuiet();
  }

  /** Refuses a call that the worker has no capacity for. Otherwise tells it how many values it may decode. */
  checkLoad(call: Call): ErrorReply | undefined {
    const { settings } = this;
    const { connection } = call;
    if (call.replyTarget.atomic) {
      call.valueBudget = settings.maxValues;
      return undefined;
    }
    if (this.inFlight >= settings.maxCalls) {
      return errorReply.overloaded(`${settings.maxCalls} calls are in flight (--max-calls)`);
    }
    // No timer fires within a turn of the loop, so a call that is met late in a long turn has waited that long.
    // A caller's own slow call does not count against its next one.
    const late = settings.maxLag + TICK_MS;
    if (this.now - this.lastTick > late && this.now - connection.lastServed > late && settings.maxLag > 0) {
      if (call.async === undefined && call.replyTarget === connection.order) {
        return errorReply.overloaded(`the event loop is more than ${settings.maxLag} ms behind (--max-lag)`);
      }
    }
    call.valueBudget = this.valueRoom;
    return this.checkMemory(connection, 0);
  }

  checkMemory(connection: Connection, more: number): ErrorReply | undefined {
    if (this.held + more <= this.settings.maxMemory || connection.held + more <= MODEST_BYTES) return undefined;
    return errorReply.overloaded("the worker has no memory to spare (--max-memory)");
  }

  /** As a last resort, closes the connection whose closing frees the most. */
  shedIfOverfull(): void {
    const { maxMemory, maxRequest, maxReply } = this.settings;
    if (this.held <= maxMemory * LAST_RESORT + Math.max(maxRequest, maxReply)) return;
    const freed = (connection: Connection | undefined): number =>
      connection ? connection.held - connection.heldByHandlers : MODEST_BYTES;
    let largest: Connection | undefined;
    for (const connection of this.connections) if (freed(connection) > freed(largest)) largest = connection;
    if (largest === undefined) return;
    this.log.warn(
      { address: largest.info.address, bytes: largest.held },
      "Closed the connection that held the most memory (--max-memory).",
    );
    this.counters.refused("memory");
    largest.transport.destroy();
  }

  /** Logs an error under a new id, and gives the reply that carries the id. */
  unexpected(error: unknown, where: { command?: string; hook?: string }): ErrorReply {
    const errorId = randomBytes(6).toString("hex");
    this.log.error({ errorId, ...where, error: errorFields(error) }, where.hook ? "A hook failed." : "A call failed.");
    return errorReply.unexpected(errorId, this.settings.exposeErrors ? messageOf(error) : undefined);
  }

  hookFailed(hook: string, thrown: unknown): ErrorReply {
    const error = asAppError(thrown, this.settings.maxReply);
    return error instanceof ErrorReply ? error : this.unexpected(error, { hook });
  }

  /** Puts an error from writing a result into the caller's words. */
  asReplyFault(error: unknown): unknown {
    return error instanceof LimitError && error.limit === "bytes"
      ? errorReply.replyTooLarge(this.settings.maxReply)
      : error;
  }

  private tick(): void {
    const now = performance.now();
    this.lag = Math.max(this.lag, now - this.lastTick - TICK_MS);
    this.lastTick = now;
    this.sweepIn -= TICK_MS;
    if (this.sweepIn > 0) return;
    const every = Math.max(TICK_MS, Math.min(this.draining ? 250 : 1000, this.settings.stallTimeout / 8));
    this.sweepIn = every;
    for (const connection of this.connections) this.sweep(connection, every);
  }

  // Time is counted in ticks, so that time in which the event loop stood still does not count against a peer.
  private sweep(connection: Connection, elapsed: number): void {
    const { stallTimeout } = this.settings;
    const leaving = this.draining && connection.idle;
    connection.inputQuiet = connection.awaitsInput || leaving ? connection.inputQuiet + elapsed : 0;
    connection.outputQuiet = connection.transport.unsent > 0 ? connection.outputQuiet + elapsed : 0;
    if (connection.outputQuiet > stallTimeout) {
      this.counters.refused("stalled");
      connection.transport.destroy();
    } else if (leaving) {
      if (connection.inputQuiet > DRAIN_GRACE_MS) connection.finish();
    } else if (connection.inputQuiet > stallTimeout) {
      this.counters.refused("stalled");
      connection.finish(
        errorReply.plain(`a half-sent request made no progress for ${stallTimeout} ms (--stall-timeout)`),
      );
    }
  }

  private checkQuiet(): void {
    if (this.connections.size === 0 && this.inFlight === 0 && this.hooksRunning === 0) this.onQuiet?.();
  }

  private quiet(ms: number): Promise<boolean> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, ms, false);
      this.onQuiet = () => {
        clearTimeout(timer);
        resolve(true);
      };
      this.checkQuiet();
    });
  }

  /** Lets the calls in flight finish and closes every connection, within the drain timeout and a moment more. */
  async drain(): Promise<void> {
    this.draining = true;
    this.sweepIn = 0;
    for (const connection of this.connections) {
      if (connection.multiplexed && connection.phase === "open") connection.out.text(">1\r\n+drain\r\n");
      connection.wake();
    }
    if (!(await this.quiet(this.settings.drainTimeout))) {
      if (this.inFlight > 0)
        this.log.warn({ calls: this.inFlight }, "Gave up the calls that outlasted --drain-timeout.");
      for (const connection of this.connections) {
        const why = errorReply.cancelled("the server shut down before the call finished");
        connection.abortAll(why);
        // This answers the requests that waited behind a barrier, and may start tagged ones.
        connection.wake();
        connection.abortAll(why);
        if (connection.multiplexed) connection.finish();
        connection.wake();
      }
      await this.quiet(250);
      for (const connection of this.connections) connection.transport.destroy();
      await this.quiet(250);
    }
    clearInterval(this.timer);
  }
}
