// Decides when a worker's calls start. Normally a call starts as soon as it is read. But a worker that only ever ran calls would
// leave the later calls unread, and would not know how long they have waited. So once a turn of the event loop has lasted a few
// milliseconds, calls are only read, and wait here. A call also waits here while its command is at its concurrency limit.

import { Fifo } from "../../protocol/collections/fifo.js";
import type { Request } from "../../protocol/resp/request.js";
import { Backlog } from "../runtime/backlog.js";
import { type Account, queuedSize } from "../runtime/memory.js";
import type { Runtime } from "../runtime/runtime.js";
import type { Call, Route } from "./call.js";
import { expireAt, start } from "./dispatch.js";
import { allowedWait, checkWait, shed } from "./waiting.js";

/** How long calls are started before the sockets are read again. */
const TURN_MS = 5;
const QUICK_MS = 0.025;
/** How often the calls that wait for a concurrency limit are looked at, besides when a call ends. */
const SWEEP_MS = 25;
/** A new call is refused at once if the first call of its queue has used this share of its allowed wait. */
const NEARLY = 0.9;

/** A copy of a call's request is counted in this account while the call waits. */
export interface Waiting {
  call: Call;
  request: Request;
  account: Account;
}

/** Keeps what a call needs in order to start later. The caller's own timeout runs meanwhile. */
export function keepWaiting(call: Call, request: Request, account: Account): Waiting {
  const kept = request.keep();
  account.add(queuedSize(kept));
  call.asyncState();
  expireAt(call, call.caller.deadline);
  return { call, request: kept, account };
}

/** One connection's calls, in order. */
interface Lane {
  calls: Fifo<Waiting>;
  /** Since when the connection has had no call started. */
  since: number;
}

/** The calls of one command that wait for its concurrency limit. */
class LimitQueue {
  readonly calls: Fifo<Waiting> = new Fifo();
  readonly backlog: Backlog = new Backlog();
}

export class Scheduler {
  /** The connections take turns. */
  private readonly lanes: Map<Account, Lane> = new Map();
  private readonly backlog: Backlog = new Backlog();
  private readonly limitQueues: Map<Route, LimitQueue> = new Map();
  /** Until then, calls start without a further look. */
  private freeUntil = 0;
  /** Whether the event loop is yet to come round. */
  private turnDue = false;
  private sweeper: NodeJS.Timeout | undefined = undefined;

  constructor(private readonly runtime: Runtime) {}

  /**
   * Starts a call, or keeps it, and says whether it has been started or answered. The request is not used after this returns.
   * `isBehind` says that the call's connection has a backlog of input, which it should parse before it runs more.
   */
  submit(call: Call, request: Request, account: Account, isBehind = false): boolean {
    const route = call.route as Route;
    if (call.refusal === undefined && !route.builtin && (isBehind || !this.mayStartNow(route, account))) {
      call.refusal = this.runtime.memory.check(call.host.account) ?? this.checkArrival(call, account);
      if (call.refusal === undefined) {
        this.enqueue(keepWaiting(call, request, account));
        return false;
      }
    }
    start(call, request);
    return true;
  }

  /** Takes a call that has waited for something else. */
  resume(waiting: Waiting): void {
    this.runtime.load.readClock();
    this.enqueue(waiting);
  }

  private mayStartNow(route: Route, account: Account): boolean {
    return (this.hasTime() || this.isNotWorthKeeping(route, account)) && this.hasRoom(route);
  }

  private hasTime(): boolean {
    const { now } = this.runtime.load;
    if (now < this.freeUntil) return true;
    if (this.turnDue) return false;
    this.freeUntil = now + TURN_MS;
    this.awaitTurn();
    return true;
  }

  /** A quick call is run for less than it would cost to keep, unless it would overtake its connection's earlier calls. */
  private isNotWorthKeeping(route: Route, account: Account): boolean {
    return route.usualMs < QUICK_MS && !this.lanes.has(account);
  }

  private hasRoom(route: Route): boolean {
    return route.concurrency.hasRoom && (this.limitQueues.size === 0 || !this.limitQueues.get(route)?.calls.length);
  }

  /** In an overload, a call that would only wait to be shed is refused at once. */
  private checkArrival(call: Call, account: Account): ReturnType<typeof shed> | undefined {
    const { now } = this.runtime.load;
    const allowed = allowedWait(call);
    const atLimit = this.limitQueues.get(call.route as Route);
    const isHopeless = (first: Waiting | undefined, backlog: Backlog): boolean => {
      if (
        first === undefined ||
        now - first.call.arrivedAt <= allowed * NEARLY ||
        !backlog.cameInOverload(now, allowed / 2)
      )
        return false;
      backlog.arrived(now);
      return true;
    };
    const refused =
      isHopeless(this.lanes.get(account)?.calls.first, this.backlog) ||
      (atLimit && isHopeless(atLimit.calls.first, atLimit.backlog));
    return refused ? shed(call) : undefined;
  }

  private enqueue(waiting: Waiting): void {
    const lane = this.lanes.get(waiting.account) ?? {
      calls: new Fifo(),
      since: this.runtime.load.unservedSince(waiting.call.host.lastServedAt),
    };
    this.lanes.set(waiting.account, lane);
    lane.calls.push(waiting);
    this.runtime.load.queued++;
    this.backlog.arrived(this.runtime.load.now);
    // Later calls must not overtake this call.
    this.freeUntil = 0;
    this.awaitTurn();
  }

  private awaitTurn(): void {
    if (this.turnDue) return;
    this.turnDue = true;
    setImmediate(() => this.takeTurn());
  }

  private takeTurn(): void {
    const { load } = this.runtime;
    const until = load.readClock() + TURN_MS;
    for (const [route, atLimit] of this.limitQueues) this.releaseAtLimit(route, atLimit, until);
    // A lane that is put back comes up again in this loop, after the others.
    for (const [account, lane] of this.lanes) {
      if (load.now > until) break;
      const waiting = lane.calls.shift() as Waiting;
      this.lanes.delete(account);
      if (lane.calls.length > 0) this.lanes.set(account, lane);
      const { call } = waiting;
      // A whole round of the other connections has taken too long, which no burst of this connection's own explains.
      if (!call.done) call.refusal ??= load.checkLagSince(lane.since);
      if (call.done || call.refusal !== undefined || this.hasRoom(call.route as Route))
        this.release(waiting, this.backlog);
      else this.holdAtLimit(waiting);
      lane.since = load.now;
    }
    this.turnDue = false;
    if (this.lanes.size === 0) this.backlog.emptied(load.now);
    if (this.lanes.size > 0 || (this.limitQueues.size > 0 && load.now > until)) this.awaitTurn();
  }

  private holdAtLimit(waiting: Waiting): void {
    const { now } = this.runtime.load;
    const route = waiting.call.route as Route;
    const atLimit = this.limitQueues.get(route) ?? new LimitQueue();
    this.limitQueues.set(route, atLimit);
    this.backlog.served(now);
    atLimit.calls.push(waiting);
    atLimit.backlog.arrived(now);
    route.concurrency.onRoom = () => this.awaitTurn();
    this.sweeper ??= setInterval(() => this.awaitTurn(), SWEEP_MS).unref();
  }

  private releaseAtLimit(route: Route, { calls, backlog }: LimitQueue, until: number): void {
    const { load } = this.runtime;
    const { concurrency } = route;
    if (calls.length > 0) concurrency.holdsBack(load.now);
    for (let first = calls.first; first !== undefined && load.now <= until; first = calls.first) {
      const { call } = first;
      const allowed = allowedWait(call);
      const isOverdue = load.now - call.arrivedAt > allowed && backlog.cameInOverload(call.arrivedAt, allowed / 2);
      if (!concurrency.hasRoom && !call.done && !isOverdue) return;
      this.release(calls.shift() as Waiting, backlog);
    }
    if (calls.length > 0) return;
    backlog.emptied(load.now);
    if (concurrency.isOn(load.now)) return;
    concurrency.onRoom = undefined;
    this.limitQueues.delete(route);
    if (this.limitQueues.size > 0) return;
    clearInterval(this.sweeper);
    this.sweeper = undefined;
  }

  /** Starts a call whose turn has come, or refuses it. A call that was given up while it waited has had its answer. */
  private release({ call, request, account }: Waiting, backlog: Backlog): void {
    const { load, deadlines } = this.runtime;
    const { concurrency } = call.route as Route;
    load.queued--;
    account.add(-queuedSize(request));
    if (call.done) return;
    deadlines.clear(call.asyncState());
    call.refusal ??= checkWait(call, backlog, concurrency.quickest);
    const startedAt = load.now;
    call.startedAt = startedAt;
    start(call, request);
    load.readClock();
    if (call.refusal !== undefined) return;
    backlog.served(load.now);
    if (call.done) concurrency.quickest = Math.min(load.now - startedAt, concurrency.quickest * 1.1 + 0.1);
  }
}
