// The calls that wait for one thing: the event loop, a declared limit, or a thread. Each connection has a lane of its own,
// and the lanes take turns. A lane is shed by its own record, so one caller's overload costs a modest caller nothing.

import { type Link, LinkedList } from "../../protocol/collections/linked-list.js";
import { StandingQueueDetector, WAITING_SHARE } from "./standing-queue.js";

class Lane<T> {
  readonly tickets: LinkedList<Ticket<T>> = new LinkedList();
  /** The lane's place in the round. An empty or paused lane has none. */
  place: Link<Lane<T>> | undefined = undefined;
  /** When the lane's present turn began. It is undefined while the lane waits for its turn. */
  turnAt: number | undefined = undefined;
  /** When the lane last had a call started, or joined the round. */
  servedAt = 0;

  constructor(readonly detector: StandingQueueDetector) {}
}

/** A call's place in a queue. The call keeps its ticket after it has started, in order to report a missed deadline. */
export class Ticket<T> {
  readonly link: Link<Ticket<T>>;
  startedAt: number | undefined = undefined;

  constructor(
    readonly item: T,
    readonly timeout: number,
    readonly queuedAt: number,
    readonly lane: Lane<T>,
    private readonly queue: FairQueue<T>,
  ) {
    this.link = lane.tickets.push(this);
  }

  /** Says whether the call was still waiting. */
  leave(): boolean {
    return this.queue.remove(this);
  }

  /** The caller's deadline has passed. That is the queue's doing only if the call has waited for long. */
  missed(now: number): void {
    if (this.timeout === 0 || (this.startedAt ?? now) - this.queuedAt <= this.timeout * WAITING_SHARE) return;
    this.lane.detector.missed(now, this.timeout);
    this.queue.rounds.missed(now, this.timeout);
  }
}

export class FairQueue<T> {
  length = 0;
  /** Judges the round as a queue of lanes. With thousands of connections, each lane is short and the wait is long all the same. */
  readonly rounds: StandingQueueDetector;
  private readonly round: LinkedList<Lane<T>> = new LinkedList();
  private readonly lanes: WeakMap<object, Lane<T>> = new WeakMap();
  private turnAt = 0;

  /**
   * With a `turnMs`, the queue is the event loop's: a lane's turn lasts that long, and a round that outlasts `maxLag` is an
   * overload. Otherwise a turn is one call.
   */
  constructor(
    private readonly maxLag: number,
    private readonly turnMs = 0,
  ) {
    this.rounds = new StandingQueueDetector(maxLag);
  }

  /** Whether a call waits whose lane is not paused. */
  get hasReady(): boolean {
    return this.round.length > 0;
  }

  /** Whether any of the connection's calls wait. */
  has(connection: object): boolean {
    return this.length > 0 && (this.lanes.get(connection)?.tickets.length ?? 0) > 0;
  }

  /** Gives the allowed wait if a new call is to be shed at once. */
  shedOnArrival(now: number, connection: object, timeout: number): number | undefined {
    const lane = this.lanes.get(connection);
    return lane?.detector.shed(now, timeout, lane.tickets.length);
  }

  push(now: number, connection: object, item: T, timeout: number): Ticket<T> {
    let lane = this.lanes.get(connection);
    if (lane === undefined) {
      lane = new Lane(new StandingQueueDetector(this.maxLag));
      this.lanes.set(connection, lane);
    }
    if (lane.tickets.length === 0) this.join(now, lane);
    this.length++;
    return new Ticket(item, timeout, now, lane, this);
  }

  /** The call whose turn it is. */
  next(now: number): Ticket<T> | undefined {
    const lane = this.round.head?.item;
    if (lane?.turnAt !== undefined && now - lane.turnAt >= this.turnMs) this.endTurn(lane);
    return this.round.head?.item.tickets.head?.item;
  }

  /** Takes the ticket that `next` gave. Gives the allowed wait if its call is to be shed, and nothing if the call may start. */
  take(now: number, ticket: Ticket<T>): number | undefined {
    const { lane, timeout } = ticket;
    const { detector } = lane;
    const waitedMs = now - ticket.queuedAt;
    const unservedMs = now - lane.servedAt;
    const otherLanes = this.round.length - 1;
    this.remove(ticket);
    detector.waited(now, waitedMs, lane.tickets.length);
    const allowedMs = detector.shed(now, timeout, lane.tickets.length, waitedMs);
    if (allowedMs !== undefined) return allowedMs;
    lane.servedAt = now;
    if (lane.turnAt === undefined) {
      if (this.turnMs > 0 && unservedMs > this.maxLag) this.rounds.grows(now);
      const allowedInRoundMs = this.rounds.shed(now, timeout, otherLanes, Math.min(waitedMs, unservedMs));
      if (allowedInRoundMs !== undefined) {
        this.endTurn(lane);
        return allowedInRoundMs;
      }
      this.rounds.served(now - this.turnAt);
      this.turnAt = now;
      lane.turnAt = now;
    }
    detector.served(unservedMs);
    ticket.startedAt = now;
    return undefined;
  }

  remove({ link, lane }: Ticket<T>): boolean {
    if (!link.leave()) return false;
    this.length--;
    if (lane.tickets.length === 0) this.pause(lane);
    return true;
  }

  /** Takes a lane out of the round. */
  pause(lane: Lane<T>): void {
    lane.place?.leave();
    lane.place = undefined;
    lane.detector.forgetGrowth();
  }

  resume(now: number, connection: object): void {
    const lane = this.lanes.get(connection);
    if (lane !== undefined && lane.place === undefined && lane.tickets.length > 0) this.join(now, lane);
  }

  private join(now: number, lane: Lane<T>): void {
    if (!this.hasReady) this.turnAt = now;
    lane.servedAt = now;
    lane.turnAt = undefined;
    lane.place = this.round.push(lane);
  }

  private endTurn(lane: Lane<T>): void {
    lane.turnAt = undefined;
    if (lane.place?.leave()) lane.place = this.round.push(lane);
  }
}
