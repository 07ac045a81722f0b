// Decides when a worker's calls start. Normally a call starts as soon as it is read. But a worker that only ever ran calls would
// leave the later calls unread, and would not know how long they have waited. So once calls have run for a few milliseconds,
// further calls are only read, and wait here for the next turn of the event loop. Calls also wait here for a declared limit.

import type { Clock } from "./clock.js";
import { FairQueue, type Ticket } from "./fair-queue.js";
import { Pacer } from "./pacer.js";

/** How long calls run before the sockets are read again. */
const TURN_MS = 5;
/** How long one connection's calls run before the next connection's do. */
const LANE_MS = 1;

/** How many calls may run at once, for one command or for several that share a limit. */
export class Semaphore {
  running = 0;

  constructor(readonly size: number = Number.POSITIVE_INFINITY) {}
}

/** What the scheduler needs to know of a call. */
export interface Work {
  /** The call's connection. */
  readonly host: object;
  readonly caller: { readonly timeout: number; readonly deadline: number };
  /** Whether the connection's later calls wait for this call. */
  readonly ordered: boolean;
  readonly semaphore: Semaphore;
  /** Whether the peer has left so much unread that no more of its calls should start. */
  readonly isOutputFull: boolean;
}

/** What the scheduler has done for it. */
export interface Actions<T> {
  /** Calls `takeTurn` once the sockets have been read, and no sooner than in `ms`. */
  requestTurn(ms: number): void;
  /** A call that has waited is to start, or to be answered that its deadline has passed. */
  release(work: T, step: "start" | "expire"): void;
  /** A call is to be kept. Its ticket takes the place of any that it had. */
  keep(work: T, ticket: Ticket<T>): void;
  /** A call is to be refused, since the queue for `awaited` allows it to wait only for `allowedMs`. */
  shed(work: T, awaited: Wait, allowedMs: number): void;
}

export type Wait = "turn" | "slot";
export type Step = "start" | "expire" | Wait;

/**
 * Where a call comes from. A call that is `behind` has unparsed calls after it, which should be read before more are run.
 * A `nested` call is part of a stream or a batch, which has had its turn.
 */
export type Origin = "socket" | "behind" | "nested" | "turn" | "slot";

export class Scheduler<T extends Work> {
  private readonly pacer: Pacer;
  private readonly loop: FairQueue<T>;
  private readonly limits: Map<Semaphore, FairQueue<T>> = new Map();
  /** The queues that may have a call to start, each with the limit that it waits for. They take turns. */
  private readonly ready: Map<FairQueue<T>, Semaphore | undefined> = new Map();
  /** The connections whose lanes are paused until their peers have read more. */
  private readonly paused: WeakSet<object> = new WeakSet();
  /** How long calls have run since the last turn began. */
  private ranMs = 0;
  private isTurnDue = false;
  /** The connection whose ordered call is being started from a queue. Its pipeline goes on in the same turn. */
  private served: object | undefined = undefined;

  constructor(
    private readonly clock: Clock,
    private readonly maxLag: number,
    private readonly actions: Actions<T>,
  ) {
    this.pacer = new Pacer(clock);
    this.loop = new FairQueue(maxLag, LANE_MS);
  }

  /** How many calls wait. */
  get length(): number {
    return [...this.limits.values()].reduce((sum, { length }) => sum + length, this.loop.length);
  }

  /** What a call does next. Every call of the app is asked about here, however it came. */
  decide(work: T, origin: Origin): Step {
    const { now } = this.clock;
    const { semaphore } = work;
    if (now >= work.caller.deadline) return "expire";
    if (origin === "slot") return "start";
    if (semaphore.size !== Number.POSITIVE_INFINITY) {
      const queue = this.limits.get(semaphore);
      if (semaphore.running >= semaphore.size || queue?.hasReady || queue?.has(work.host)) return "slot";
    }
    if (origin === "turn" || origin === "nested") return "start";
    if (work.isOutputFull || this.pacer.delay(now) > 0) return "turn";
    if (work.ordered && this.served === work.host) return "start";
    const mustQueue = this.ranMs >= TURN_MS || this.loop.hasReady || this.loop.has(work.host);
    return mustQueue || origin === "behind" ? "turn" : "start";
  }

  /** Keeps a call that has to wait, or sheds it. */
  enqueue(work: T, awaited: Wait): void {
    const { now } = this.clock;
    const { host, caller } = work;
    const semaphore = awaited === "slot" ? work.semaphore : undefined;
    const queue = semaphore === undefined ? this.loop : this.queueOf(semaphore);
    const allowedMs = queue.shedOnArrival(now, host, caller.timeout);
    if (allowedMs !== undefined) this.actions.shed(work, awaited, allowedMs);
    else this.actions.keep(work, queue.push(now, host, work, caller.timeout));
    this.offer(queue, semaphore);
  }

  private queueOf(semaphore: Semaphore): FairQueue<T> {
    if (!this.limits.has(semaphore)) this.limits.set(semaphore, new FairQueue(this.maxLag));
    return this.limits.get(semaphore) as FairQueue<T>;
  }

  /** A call has run for `ms`, to its end or to its first await. */
  ran(ms: number): void {
    this.pacer.ran(ms);
    this.ranMs += ms;
    // Asking early lets a worker that is not busy begin its next turn before any call has to wait.
    if (this.ranMs >= TURN_MS / 2) this.requestTurn();
  }

  /** A handler has begun to wait, and holds a slot until `handlerEnded`. */
  handlerStarted({ semaphore, caller }: T): void {
    semaphore.running++;
    this.pacer.handlerStarted(this.clock.now, caller.timeout);
  }

  handlerEnded({ semaphore, caller }: T): void {
    semaphore.running--;
    if (this.clock.now >= caller.deadline) this.pacer.missed(this.clock.now, caller.timeout);
    this.pacer.handlerEnded(this.loop.length);
    const queue = semaphore.size === Number.POSITIVE_INFINITY ? undefined : this.limits.get(semaphore);
    if (queue !== undefined) this.offer(queue, semaphore);
  }

  /** The connection's peer has read enough for its calls to start again. */
  resume(connection: object): void {
    if (!this.paused.delete(connection)) return;
    for (const [semaphore, queue] of [[undefined, this.loop] as const, ...this.limits]) {
      queue.resume(this.clock.now, connection);
      this.offer(queue, semaphore);
    }
  }

  private offer(queue: FairQueue<T>, semaphore: Semaphore | undefined): void {
    if (!queue.hasReady || (semaphore !== undefined && semaphore.running >= semaphore.size)) return;
    this.ready.set(queue, semaphore);
    this.requestTurn();
  }

  private requestTurn(): void {
    if (this.isTurnDue) return;
    this.isTurnDue = true;
    this.actions.requestTurn(this.pacer.delay(this.clock.now));
  }

  /** Starts waiting calls for a few milliseconds. */
  takeTurn(): void {
    const { clock, ready } = this;
    const until = clock.readClock() + TURN_MS;
    // A queue that is offered again comes up again in this loop, after the others.
    for (const [queue, semaphore] of ready) {
      if (clock.now >= until || this.pacer.delay(clock.now) > 0) break;
      ready.delete(queue);
      const ticket = semaphore === undefined || semaphore.running < semaphore.size ? queue.next(clock.now) : undefined;
      if (ticket !== undefined) this.serve(queue, ticket, semaphore === undefined ? "turn" : "slot");
      this.offer(queue, semaphore);
    }
    this.ranMs = 0;
    this.isTurnDue = false;
    if (ready.size > 0) this.requestTurn();
  }

  private serve(queue: FairQueue<T>, ticket: Ticket<T>, awaited: Wait): void {
    const { now } = this.clock;
    const work = ticket.item;
    if (work.isOutputFull) {
      queue.pause(ticket.lane);
      this.paused.add(work.host);
      return;
    }
    const step = this.decide(work, awaited);
    if (step === "expire") {
      ticket.missed(now);
      ticket.leave();
    }
    const allowedMs = step === "expire" ? undefined : queue.take(now, ticket);
    this.served = work.ordered ? work.host : undefined;
    if (allowedMs !== undefined) this.actions.shed(work, awaited, allowedMs);
    else if (step === "start" || step === "expire") this.actions.release(work, step);
    else this.enqueue(work, step);
    this.served = undefined;
  }
}
