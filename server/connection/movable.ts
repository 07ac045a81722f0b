// What a connection lets a move to another worker do with it. The timing of a move, and the app's hooks, are in moves/.

import { errorReply } from "../../protocol/errors.js";
import type { SessionSnapshot } from "../call/session.js";
import { hasConnectionState } from "../define/app.js";
import type { Connection } from "./connection.js";
import type { SocketHandle } from "./transport.js";

export interface Snapshot extends SessionSnapshot {
  /** It is there only if the app keeps anything for each connection. */
  kept?: { state: unknown };
  interruptedCursors: number[];
  /** What was read from the socket and not parsed. It starts with a request. */
  unread: Buffer;
  /** What the peer has been too slow to read. It may start in the middle of a reply. */
  unsent: Buffer;
}

/**
 * What keeps a connection from leaving. A MULTI, a stream and a half-read `request` need further input in order to end,
 * so a pause takes effect only after them.
 */
export type Blocker = "closing" | "multi" | "stream" | "request" | "calls";

export interface CallInFlight {
  readonly done: boolean;
  readonly arrivedAt: number;
}

export interface Movable {
  readonly isClosed: boolean;
  readonly isSubscribed: boolean;
  readonly hasStreams: boolean;
  /** Whether the peer may need its requests to be read: for its pings, or because it reads nothing until it has written all. */
  readonly needsReading: boolean;
  /** The app's calls that are unanswered, and that later calls do not wait for. */
  overlappingCalls(): CallInFlight[];
  /** `onChange` is called whenever the connection has done something, until `release`. */
  watch(onChange: () => void): void;
  /** Admits no more requests. With `withdraws`, the calls that wait for their turn become unread bytes again. */
  pause(withdraws: boolean): void;
  resume(): void;
  /** Ends what a pause lets it end, and says what is left. */
  settle(): Blocker | undefined;
  /** While output is held, no further write begins. Says whether the socket can be let go now. */
  holdOutput(isHeld: boolean): boolean;
  abortCalls(): void;
  /** Once the marker `id` has come through the bus, `onTail` gets the messages that came since `detach`. Gives what stops watching. */
  watchMarker(id: string, onTail: (messages: Buffer | undefined) => void): Promise<() => void>;
  snapshot(): Snapshot;
  detach(): SocketHandle;
  /** Lets the connection be served as before, or closes it if it has been detached. */
  release(): void;
}

export class MovableConnection implements Movable {
  private state: "served" | "paused" | "detached" = "served";
  private withdraws = false;

  constructor(private readonly connection: Connection) {}

  get isClosed(): boolean {
    return this.connection.phase === "closed";
  }

  get isSubscribed(): boolean {
    return this.connection.session.topicCount > 0;
  }

  get hasStreams(): boolean {
    return this.connection.hasCursors;
  }

  get needsReading(): boolean {
    const { session, intake, transport } = this.connection;
    return session.multiplexed || (transport.isWriting && !intake.isEmpty);
  }

  private get neededBy(): "multi" | "stream" | undefined {
    const { connection } = this;
    if (connection.queue.multi !== undefined) return "multi";
    return connection.hasCursors && connection.cursors.hasUnresumable ? "stream" : undefined;
  }

  overlappingCalls(): CallInFlight[] {
    return this.connection.outbox.multiplexedCalls.filter(({ ordered, route }) => !ordered && !route?.builtin);
  }

  watch(onChange: () => void): void {
    this.connection.onProgress = onChange;
    this.connection.intake.gate = () =>
      this.state === "detached" || (this.state === "paused" && this.neededBy === undefined);
  }

  pause(withdraws: boolean): void {
    this.state = "paused";
    this.withdraws = withdraws;
  }

  resume(): void {
    this.state = "served";
    this.connection.transport.holdOutput(false);
    this.connection.wake();
  }

  settle(): Blocker | undefined {
    const { connection, neededBy } = this;
    const { intake, queue, outbox, transport } = connection;
    if (connection.phase !== "open" || connection.peerEnded || !transport.canDetach) return "closing";
    if (neededBy !== undefined) return neededBy;
    if (this.withdraws) intake.withdrawWaiting();
    if (!intake.isAtGate) return "request";
    if (connection.hasCursors) connection.cursors.interrupt("resumable");
    outbox.flush();
    return queue.empty && outbox.owesNothing ? undefined : "calls";
  }

  holdOutput(isHeld: boolean): boolean {
    const { transport } = this.connection;
    transport.holdOutput(isHeld);
    return isHeld && !transport.isWriting && transport.canDetach;
  }

  abortCalls(): void {
    const { connection } = this;
    if (connection.hasCursors) connection.cursors.interrupt("all");
    // A fetch that is waiting must first be answered with its stream's error.
    setImmediate(() => {
      if (this.state !== "paused") return;
      connection.intake.withdrawWaiting();
      connection.outbox.abortOrdered(errorReply.shutDown);
      connection.outbox.abortMultiplexed(errorReply.shutDown);
      connection.wake();
    });
  }

  watchMarker(id: string, onTail: (messages: Buffer | undefined) => void): Promise<() => void> {
    const { subscriptions, outbox } = this.connection;
    return subscriptions.watchMarker(id, () => onTail(this.isClosed ? undefined : outbox.takeKept()));
  }

  snapshot(): Snapshot {
    const { session, runtime, cursors, intake, transport } = this.connection;
    return {
      ...session.snapshot(),
      kept: hasConnectionState(runtime.app) ? { state: session.caller.state } : undefined,
      interruptedCursors: cursors.ids.slice(0, runtime.settings.maxCursors),
      unread: intake.reader.unread(),
      unsent: transport.copyUnsent(),
    };
  }

  detach(): SocketHandle {
    this.state = "detached";
    this.connection.outbox.startKeeping();
    return this.connection.transport.detach();
  }

  release(): void {
    const { connection } = this;
    if (this.state === "detached") connection.destroy();
    else {
      connection.onProgress = connection.intake.gate = undefined;
      this.resume();
    }
  }
}
